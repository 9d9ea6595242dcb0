"""A band of Fourier modes: the filter onto it, and real coordinates within it."""

import math

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.grid import DENSE_LIMIT, Grid, Shape, along_axis

PAPER_FILTER = 2
"""The paper removes the two highest frequencies of each axis."""


def highest_modes(shape: Shape, removed: int) -> list[int]:
    """Return each axis's highest kept mode. A Nyquist mode has no derivative, so it never stays."""
    if removed < 0:
        raise InputError(f"filter must be zero or more, but it is {removed}.")
    highest = [0 if n == 1 else min(n // 2 - removed, (n - 1) // 2) for n in shape]
    if any(n > 1 and mode < 1 for n, mode in zip(shape, highest, strict=True)):
        raise InputError(
            f"A grid of n = {','.join(map(str, shape))} is too small for the filter, which removes "
            f"the {removed} highest frequencies. Each axis needs one point, or at least "
            f"{max(2 * removed + 2, 3)}."
        )
    return highest


class Band:
    """The modes that remain when each axis loses its `removed` highest frequencies.

    Coefficients (`_hat`) are flat real vectors, the real and imaginary parts of half the
    spectrum. They are scaled so that entry 0 is the field's mean and their sum of squares is its
    mean square. `wave_vectors` has the shape (3, coefficient).
    """

    def __init__(self, grid: Grid, removed: int) -> None:
        self.grid = grid
        self.highest = highest_modes(grid.shape, removed)
        self._axes = grid.axes or [0]
        self._halved = self._axes[0]
        self._modes = [
            grid.arange(0, top + 1)
            if axis == self._halved
            else grid.arange(-top, top + 1).roll(-top)
            for axis, top in enumerate(self.highest)
        ]
        self._counts = [len(modes) for modes in self._modes]
        units = [2 * math.pi / period for period in grid.box]
        self.largest_wave_numbers = [t * u for t, u in zip(self.highest, units, strict=True)]
        mesh = torch.meshgrid(
            [m * u for m, u in zip(self._modes, units, strict=True)], indexing="ij"
        )
        self.wave_vectors = torch.stack(mesh).reshape(3, -1).repeat_interleave(2, dim=1)
        # A halved mode stands for itself and its mirror image.
        self._weights = (1 + (self._modes[self._halved] > 0).double()).sqrt()
        self._dense = max(grid.shape) <= DENSE_LIMIT
        if self._dense:
            self._forward = {axis: self._transform_matrix(axis) for axis in self._axes}
            self._backward = {
                axis: (matrix.T * grid.shape[axis]).contiguous()
                for axis, matrix in self._forward.items()
            }
            self._filters = {
                axis: self._fft_filter(grid.identity(grid.shape[axis]), axis) for axis in grid.axes
            }

    def filter(self, field: Tensor) -> Tensor:
        """Remove the modes outside the band from (..., nx, ny, nz)."""
        result, batch = field, field.numel() // self.grid.points
        # Each pass filters the last axis and moves it to the front, which is the product that
        # BLAS does fastest. After the last pass the axes are in order again.
        for axis in reversed(self.grid.axes):
            lines = result.reshape(batch, -1, self.grid.shape[axis])
            if self._dense:
                result = _multiply(self._filters[axis], lines.mT)
            else:
                result = self._fft_filter(lines, axis).mT
        return result.reshape(field.shape)

    def analyse(self, field: Tensor) -> Tensor:
        """Return the coefficients (..., coefficient) of a field (..., nx, ny, nz)."""
        if not self._dense:
            return self._fft_analyse(field)
        result = field
        for axis in self._axes:
            result = self._transform(self._forward[axis], result, axis)
        return result.view(*field.shape[:-3], -1)

    def synthesise(self, field_hat: Tensor) -> Tensor:
        """Return the field that has these coefficients."""
        if not self._dense:
            return self._fft_synthesise(field_hat)
        result = field_hat
        for axis in reversed(self._axes):
            result = self._transform(self._backward[axis], result, axis)
        return result.view(*field_hat.shape[:-1], *self.grid.shape)

    def _transform(self, matrix: Tensor, values: Tensor, axis: int) -> Tensor:
        trailing = math.prod(self.grid.shape[axis + 1 :])
        return _multiply(matrix, values.reshape(-1, matrix.shape[1], trailing))

    def _transform_matrix(self, axis: int) -> Tensor:
        """Return one axis's DFT as a real matrix from (part, point) to (mode, part).

        The index of the real and imaginary part leaves each product next to the following axis,
        so the three products need no transposition between them.
        """
        count = self.grid.shape[axis]
        dft = torch.fft.fft(self.grid.identity(count), norm="forward")[self._modes[axis].long()]
        if axis == self._halved:
            dft = dft * self._weights[:, None]
        else:
            dft = torch.cat([dft, 1j * dft], dim=1)
        return torch.stack([dft.real, dft.imag], dim=1).flatten(0, 1)

    def _fft_filter(self, lines: Tensor, axis: int) -> Tensor:
        kept = torch.fft.rfft(lines)[..., : self.highest[axis] + 1]
        return torch.fft.irfft(kept, n=self.grid.shape[axis])

    def _mode_indices(self) -> list[Tensor]:
        return [along_axis(modes.long(), axis) for axis, modes in enumerate(self._modes)]

    def _fft_analyse(self, field: Tensor) -> Tensor:
        x, y, z = self._mode_indices()
        kept = torch.fft.fftn(field, dim=(-3, -2, -1), norm="forward")[..., x, y, z]
        return torch.view_as_real(kept * along_axis(self._weights, self._halved)).flatten(-4)

    def _fft_synthesise(self, field_hat: Tensor) -> Tensor:
        x, y, z = self._mode_indices()
        leading = field_hat.shape[:-1]
        kept = torch.complex(*field_hat.reshape(*leading, *self._counts, 2).unbind(-1))
        spectrum = kept.new_zeros((*leading, *self.grid.shape))
        spectrum[..., x, y, z] = kept * along_axis(self._weights, self._halved)
        return torch.fft.ifftn(spectrum, dim=(-3, -2, -1), norm="forward").real.contiguous()


def _multiply(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return matrix @ columns[i] for each i."""
    if columns.shape[2] == 1:
        return torch.mm(columns[:, :, 0], matrix.T)
    return torch.bmm(matrix.expand(columns.shape[0], -1, -1), columns)
