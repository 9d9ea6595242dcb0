"""How much a field has at the edge of the band, and so how much it lacks beyond."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import Grid
from torch_offshell.numerics.spectral.passes import LineTransform, Pass


class Tails:
    """Measures each axis's two highest pairs of modes. A symmetry may empty single ones."""

    def __init__(self, band: Band) -> None:
        self._grid = grid = band.grid
        self._matrices = {axis: _waves(grid, axis, band.highest[axis]) for axis in grid.axes}
        self._native = {
            axis: LineTransform(grid.shape, [Pass(matrix.numpy(), axis)])
            for axis, matrix in self._matrices.items()
            if grid.native
        }

    def __call__(self, fields: Tensor) -> Tensor:
        """Return the r.m.s. of (component, member, nx, ny, nz) in them.

        The result is (axis, pair, component, member), with the highest pair first.
        """
        result = fields.new_zeros(3, 2, *fields.shape[:2])
        for axis, matrix in self._matrices.items():
            if self._grid.native_for(fields):
                waves = self._native[axis](fields)
            else:
                waves = (fields.movedim(axis + 2, -1) @ matrix.T).movedim(-1, axis + 2)
            outer = math.prod(self._grid.shape[:axis])
            squares = waves.reshape(*fields.shape[:2], outer, -1).square_().sum(2)
            result[axis] = squares.unflatten(2, (2, -1)).sum(3).permute(2, 0, 1)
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
