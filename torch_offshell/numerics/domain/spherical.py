"""Cartesian derivatives of spherically symmetric tensors, from their values on the x axis.

With J_y the generator that turns the x axis towards y, acting on every index, ∂_y T = J_y T / x.

A field's leading dimensions say what tensor it is. One of the size 3 is an index, 6 a symmetric
pair of indices, and 4 a scalar followed by a vector.
"""

import itertools
import math
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.chebyshev import ChebyshevAxis
from torch_offshell.numerics.domain.derivatives import Derivatives, Term

_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))


def _on_dimension(size: int, axis: int) -> tuple[Array, Array]:
    """Return the generator that turns x towards an axis, and the signs under x → -x, y → -y."""
    J = np.zeros((3, 3))
    J[axis, 0], J[0, axis] = 1, -1
    if size == 6:
        whole = np.array(
            [[sorted(ab) == list(pair) for pair in _PAIRS] for ab in np.ndindex(3, 3)], dtype=float
        )
        both = np.kron(J, np.eye(3)) + np.kron(np.eye(3), J)
        return (both @ whole)[[3 * a + b for a, b in _PAIRS]], np.ones(6)
    if size not in (1, 3, 4):
        raise InputError(
            f"In a shell or a ball, a dimension of the size {size} is no tensor's index."
        )
    scalars = size % 3
    return np.pad(J, (scalars, 0))[:size, :size], np.array([1.0] * scalars + [-1.0] * 3)[:size]


def _kron(factors: list[Array]) -> Array:
    return reduce(lambda a, b: np.asarray(np.kron(a, b)), factors)


@cache
def _generators(leading: tuple[int, ...]) -> tuple[Array, Array]:
    """Return J_y and J_z, stacked, on the flattened components, and whether each is odd."""
    generators = np.zeros((2, math.prod(leading), math.prod(leading)))
    for axis, place in itertools.product((1, 2), range(len(leading))):
        factors = [
            _on_dimension(n, axis)[0] if i == place else np.eye(n) for i, n in enumerate(leading)
        ]
        generators[axis - 1] += _kron(factors)
    signs = _kron([np.ones(1), *(_on_dimension(size, 1)[1] for size in leading)])
    return generators, (signs < 0).astype(float)


class SphericalDerivatives(Derivatives):
    """It is given the radial axis for even fields and for odd ones, which differ only in a ball."""

    def __init__(self, even: ChebyshevAxis, odd: ChebyshevAxis) -> None:
        super().__init__([even])
        self._even, self._odd = even.matrix.T.contiguous(), odd.matrix.T.contiguous()
        self._reciprocal = 1 / even.nodes
        self._tables: dict[object, tuple[Tensor, ...]] = {}

    def _table(self, leading: tuple[int, ...]) -> tuple[Tensor, ...]:
        if leading not in self._tables:
            generators, is_odd = (to_device(each, self._even) for each in _generators(leading))
            matrices = torch.where(is_odd.view(-1, 1, 1) > 0, self._odd, self._even)
            self._tables[leading] = generators.flatten(0, 1), matrices, 1 - is_odd.view(-1, 1, 1)
        return self._tables[leading]

    def gradient(self, field: Tensor, centred: bool) -> Tensor:
        """Even components are always centred."""
        generators, matrices, is_even = self._table(tuple(field.shape[:-4]))
        lines = field.reshape(len(matrices), -1, field.shape[-3])
        along = torch.bmm(
            torch.addcmul(lines, is_even, lines[..., :1].detach(), value=-1), matrices
        )
        across = (generators @ lines.flatten(1)).view(-1, *lines.shape[1:]) * self._reciprocal
        return torch.cat([along, across]).view(3, *field.shape)

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Take the trace of the flux's gradient."""
        return target.add_(self.gradient(flux, centred=True).diagonal(dim1=0, dim2=1).sum(-1))

    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        """Pick them from the second derivatives."""
        second = self.gradient(gradient, centred=True).flatten(0, -5)
        if terms not in self._tables:
            signs = np.zeros((1 + max(terms).result, 3, len(second) // 3))
            for result, axis, plus, minus in terms:
                signs[result, axis, [plus, minus]] += 1, -1
            self._tables[terms] = (to_device(signs, second).flatten(1),)
        return (self._tables[terms][0] @ second.flatten(1)).view(-1, *second.shape[1:])
