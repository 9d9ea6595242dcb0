"""How much a field has at the edge of the band, and so how much it lacks beyond."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import Grid
from torch_offshell.numerics.spectral.passes import LineTransform, Pass, Split


class Tails:
    """Measures each axis's two highest pairs of modes. A symmetry may empty single ones."""

    def __init__(self, band: Band) -> None:
        self._grid = grid = band.grid
        self._matrices = {axis: _waves(grid, axis, band.highest[axis]) for axis in grid.axes}
        self._sizes = [8 * grid.points // grid.shape[axis] for axis in grid.axes]
        self._native = self._passes(band) if grid.native else None

    def _passes(self, band: Band) -> LineTransform:
        """Return the transform that gives the waves of each axis in turn."""
        passes = []
        for index, (axis, matrix) in enumerate(self._matrices.items()):
            modes = band.highest[axis] - np.arange(8) // 2
            split = Split.to_modes(matrix.numpy(), np.where(modes > 0, modes, -1))
            one = Pass.along(split, self._grid.shape, axis)
            passes.append(one._replace(target=one.target._replace(start=sum(self._sizes[:index]))))
        return LineTransform(passes)

    def __call__(self, fields: Tensor) -> Tensor:
        """Return the r.m.s. of (component, member, nx, ny, nz) in them.

        The result is (axis, pair, component, member), with the highest pair first.
        """
        leading = fields.shape[:2]
        if self._native and self._grid.native_for(fields):
            waves = self._native.into_(fields.new_empty(*leading, self._native.size), fields)
            squares = waves.square_().split(self._sizes, dim=2)
        else:
            squares = [
                (fields.movedim(axis + 2, -1) @ matrix.T).movedim(-1, axis + 2).square_()
                for axis, matrix in self._matrices.items()
            ]
        result = fields.new_zeros(3, 2, *leading)
        for axis, each in zip(self._matrices, squares, strict=True):
            summed = each.reshape(*leading, math.prod(self._grid.shape[:axis]), -1).sum(2)
            result[axis] = summed.unflatten(2, (2, -1)).sum(3).permute(2, 0, 1)
        return result.sqrt_()


def _waves(grid: Grid, axis: int, highest: int) -> Tensor:
    """Return a cosine and a sine for each of four modes, scaled to give the mean square."""
    n, modes = grid.shape[axis], highest - grid.arange(0, 4)
    phases = modes[:, None] * grid.arange(0, n) * (2 * math.pi / n)
    waves = torch.stack([phases.cos(), phases.sin()], dim=1) * (modes > 0).view(4, 1, 1)
    return waves.flatten(0, 1) * math.sqrt(2 / (n * grid.points))


def beyond(top: Array, below: Array) -> Array:
    """Estimate the first pair past the band, by continuing the decay from `below` to `top`."""
    return np.asarray(
        top * np.minimum(1, top / np.where(below > 0, below, np.inf)) + top * (below == 0)
    )
