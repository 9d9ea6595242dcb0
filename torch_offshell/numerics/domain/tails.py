"""How much a field has at the edge of the band, and so how much it lacks beyond."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.native.lines import suits
from torch_offshell.numerics.domain.native.passes import LineTransform, Pass
from torch_offshell.numerics.domain.native.splits import Split
from torch_offshell.numerics.domain.walled import Sphere


class Tails:
    """Measures each axis's two highest pairs of modes. A symmetry may empty single ones."""

    def __init__(self, band: Band, is_odd: Tensor | None = None) -> None:
        self._is_odd = is_odd if isinstance(band.domain, Sphere) else None
        self._domain = domain = band.domain
        self._matrices = {axis: _waves(domain, axis, band.highest[axis]) for axis in domain.varying}
        self._sizes = [8 * domain.points // domain.shape[axis] for axis in domain.varying]
        self._native = self._passes(band) if domain.native else None

    def _passes(self, band: Band) -> LineTransform:
        """Return the transform that gives the waves of each axis in turn."""
        passes = []
        for index, (axis, matrix) in enumerate(self._matrices.items()):
            modes = band.highest[axis] - np.arange(8) // 2
            split = Split.to_modes(matrix.numpy(), np.where(modes > 0, modes, -1), np.arange(8) % 2)
            split = Split.dense(matrix.numpy()) if self._domain.axes[axis].has_walls else split
            one = Pass.along(split, self._domain.shape, axis)
            passes.append(one._replace(target=one.target._replace(start=sum(self._sizes[:index]))))
        return LineTransform(passes)

    def __call__(self, fields: Tensor) -> Tensor:
        """Return the r.m.s. of (component, member, nx, ny, nz) in them.

        The result is (axis, pair, component, member), with the highest pair first.
        """
        leading = fields.shape[:2]
        if self._native and suits(fields):
            waves = self._native.into_(fields.new_empty(*leading, self._native.size), fields)
            squares = [*waves.square_().split(self._sizes, dim=2)]
        else:
            squares = [
                (fields.movedim(axis + 2, -1) @ matrix.T).movedim(-1, axis + 2).square_()
                for axis, matrix in self._matrices.items()
            ]
        if self._is_odd is not None and isinstance(self._domain, Sphere):
            rows = self._domain.odd_x.analysis(
                self._domain.shape[0] - 1 - self._domain.arange(0, 4)
            )
            odd = (fields[..., 0, 0] @ rows.flatten(0, 1).T).square_()[..., None, None]
            squares = [torch.where(self._is_odd, odd, squares[0].view_as(odd))]
        result = fields.new_zeros(3, 2, *leading)
        for axis, each in zip(self._matrices, squares, strict=True):
            summed = each.reshape(*leading, math.prod(self._domain.shape[:axis]), -1).sum(2)
            result[axis] = summed.unflatten(2, (2, -1)).sum(3).permute(2, 0, 1)
        return result.sqrt_()


def _waves(domain: Domain, index: int, highest: int) -> Tensor:
    """Return two rows for each of four modes, scaled to give the mean square."""
    axis, modes = domain.axes[index], highest - domain.arange(0, 4)
    waves = axis.analysis(modes.clamp_min(0)) * (modes > 0).view(4, 1, 1)
    return waves.flatten(0, 1) * math.sqrt(axis.count / domain.points)


def beyond(top: Array, below: Array) -> Array:
    """Estimate the first pair past the band, by continuing the decay from `below` to `top`."""
    return np.asarray(
        top * np.minimum(1, top / np.where(below > 0, below, np.inf)) + top * (below == 0)
    )
