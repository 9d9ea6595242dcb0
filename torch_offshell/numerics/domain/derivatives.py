"""The derivatives of fields (..., nx, ny, nz), by PyTorch's own operations."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.domain.axes import Axis


class Term(NamedTuple):
    """The derivative along an `axis` of one component less another, as part of a `result`."""

    result: int
    axis: int
    plus: int
    minus: int


def variation(field: Tensor) -> Tensor:
    """Return a field less its first value. Its derivative has far less round-off."""
    return field - field[..., :1, :1, :1].detach()


@cache
def _by_axis(terms: tuple[Term, ...]) -> list[list[Term]]:
    return [[term for term in terms if term.axis == axis] for axis in range(3)]


class Derivatives:
    """The three operations that the equations need. A subclass may do them otherwise."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes = {index: axis for index, axis in enumerate(axes) if axis.count > 1}
        self._trailing = [math.prod(axis.count for axis in axes[i + 1 :]) for i in range(3)]

    def gradient(self, field: Tensor, centred: bool) -> Tensor:
        """Return ∂_a field, with the new index first. If `centred`, that of its `variation`."""
        field = (variation(field) if centred else field).contiguous()
        result = (field.new_empty if len(self._axes) == 3 else field.new_zeros)((3, *field.shape))
        for axis in self._axes:
            self._into_(result[axis], field, axis, keep=0)
        return result

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Add ∂_a flux[a] to the contiguous `target` in place, and return it."""
        for axis in self._axes:
            self._into_(target, flux[axis], axis, keep=1)
        return target

    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        """Return the results of these terms, which count the components of a flattened gradient."""
        fields = gradient.flatten(0, -5).unbind()
        sums = [torch.zeros_like(fields[0])] * (1 + max(terms).result)
        for axis in self._axes:
            own = _by_axis(terms)[axis]
            differences = torch.stack([fields[term.plus] - fields[term.minus] for term in own])
            derivatives = torch.empty_like(differences)
            self._into_(derivatives, differences, axis, keep=0)
            for term, derivative in zip(own, derivatives, strict=True):
                sums[term.result] = sums[term.result] + derivative
        return torch.stack(sums)

    def _into_(self, target: Tensor, field: Tensor, index: int, keep: int) -> None:
        """Set target = keep * target + the derivative of a field along one axis."""
        axis, trailing = self._axes[index], self._trailing[index]
        if (matrix := axis.matrix) is None:
            derivative = axis.derivative(field.movedim(index - 3, -1))
            (target.add_ if keep else target.copy_)(derivative.movedim(-1, index - 3))
        elif trailing == 1:
            target.view(-1, axis.count).addmm_(field.reshape(-1, axis.count), matrix.T, beta=keep)
        else:
            lines = field.reshape(-1, axis.count, trailing)
            matrices = matrix.expand(len(lines), -1, -1)
            target.view(lines.shape).baddbmm_(matrices, lines, beta=keep)
