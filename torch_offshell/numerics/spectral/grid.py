"""A periodic grid and its spectral derivatives."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, cached_property
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.numerics.spectral import lines as native_lines
from torch_offshell.numerics.spectral.native_derivatives import NativeDerivatives

Shape = tuple[int, int, int]
Box = tuple[float, float, float]

SPACE = (-3, -2, -1)
"""The grid's dimensions of any field."""

DENSE_LIMIT = 128
"""Longest axis on which a dense Fourier matrix is used in place of the FFT."""

_SAMPLES = 1024
_PANEL = 12
"""MKL multiplies this many columns at a time with AVX2. A remainder doubles a short row's cost."""


def as_shape(n: int | Sequence[int]) -> Shape:
    """Read one count of points, or one for each axis."""
    counts = np.ravel(np.array(n, dtype=object)).tolist()
    if len(counts) not in (1, 3) or not all(isinstance(c, Integral) and int(c) > 0 for c in counts):
        raise InputError(f"n must be one whole number above zero, or three, but it is {n}.")
    nx, ny, nz = (int(count) for count in counts * (3 // len(counts)))
    return nx, ny, nz


def as_box(box: float | Sequence[float]) -> Box:
    """Read one period, or one for each axis."""
    periods = np.ravel(box)
    if len(periods) not in (1, 3) or periods.dtype.kind not in "iuf":
        raise InputError(f"box must be one length or three, but it is {box}.")
    x, y, z = (float(period) for period in np.broadcast_to(periods, 3))
    for period in (x, y, z):
        require_positive("box", period)
    return x, y, z


def along_axis(values: Tensor, axis: int) -> Tensor:
    """Shape a vector so that it broadcasts along one of the three last dimensions."""
    return values.reshape([-1 if other == axis else 1 for other in range(3)])


def variation(field: Tensor) -> Tensor:
    """Without its constant part a field's derivative has far less round-off: none if uniform."""
    return field - field[..., :1, :1, :1].detach()


class Grid:
    """Points x_i = i L / n on a 3-torus. Fields have the shape (..., nx, ny, nz).

    If `native`, transforms along lines use the operator of `lines.py` wherever it can serve.
    """

    def __init__(
        self,
        n: int | Sequence[int],
        box: float | Sequence[float] = 2 * math.pi,
        device: torch.device | str = "cpu",
        native: bool = False,
    ) -> None:
        self.shape = as_shape(n)
        self.box = as_box(box)
        self.device = torch.device(device)
        self.points = math.prod(self.shape)
        self.axes = [axis for axis in range(3) if self.shape[axis] > 1]
        self.coordinates = tuple(
            along_axis(self.arange(0, count) * (period / count), axis)
            for axis, (count, period) in enumerate(zip(self.shape, self.box, strict=True))
        )
        self._trailing = [math.prod(self.shape[axis + 1 :]) for axis in range(3)]
        matrix = cache(self._derivative_matrix)  # Axes are often alike.
        self._matrices = {
            axis: matrix(self.shape[axis], self.box[axis])
            for axis in self.axes
            if self.shape[axis] <= DENSE_LIMIT
        }

        is_dense = 0 < len(self._matrices) == len(self.axes)
        self.native = (
            native and is_dense and self.device.type == "cpu" and native_lines.is_available()
        )
        self._derivatives = NativeDerivatives(self.shape, self._matrices) if self.native else None

    @cached_property
    def _panels(self) -> tuple[Tensor, Tensor]:
        """The z derivative's columns as whole panels, and one last panel that overlaps them."""
        matrix, remainder = self._matrices[2], self.shape[2] % _PANEL
        tail = torch.nn.functional.pad(matrix[:, -remainder:], (_PANEL - remainder, 0))
        return matrix[:, :-remainder].contiguous(), tail

    def arange(self, start: int, stop: int) -> Tensor:
        """Return start, ..., stop - 1 in float64 on the grid's device."""
        return torch.arange(start, stop, dtype=torch.float64, device=self.device)

    def identity(self, size: int) -> Tensor:
        """Return a unit matrix in float64 on the grid's device."""
        return torch.eye(size, dtype=torch.float64, device=self.device)

    def sample(self, fields: Tensor) -> Tensor:
        """Return a view (..., point) of up to 1024 points, which are spread over every axis."""
        return fields.flatten(-3)[..., :: self._sample_spacing]

    @cached_property
    def _sample_spacing(self) -> int:
        spacings = itertools.count(-(-self.points // _SAMPLES))
        return next(spacing for spacing in spacings if math.gcd(spacing, self.points) == 1)

    def gradient(self, field: Tensor, centred: bool = False) -> Tensor:
        """Return ∂_a field, with the new index first. If `centred`, that of its `variation`."""
        if native := self.native_for(field):
            return native.gradient(field)
        if centred:
            field = variation(field)
        return self.differentiate_each([field.contiguous()] * 3)

    def native_for(self, field: Tensor) -> NativeDerivatives | None:
        """Return the native operator's derivatives, if it takes this field."""
        suits = native_lines.suits(field) and field.shape[-3:] == self.shape
        return self._derivatives if suits else None

    def differentiate_each(self, fields: Tensor | list[Tensor]) -> Tensor:
        """Return ∂_a fields[a] for each a, without summing."""
        allocate = fields[0].new_empty if len(self.axes) == 3 else fields[0].new_zeros
        result = allocate((3, *fields[0].shape))
        for axis in self.axes:
            self._differentiate_into_(result[axis], fields[axis], axis, keep=0)
        return result

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Add ∂_a flux[a] to the contiguous `target` in place, and return it."""
        if (native := self.native_for(flux)) and native_lines.suits(target):
            return native.add_divergence_(target, flux)
        for axis in self.axes:
            self._differentiate_into_(target, flux[axis], axis, keep=1)
        return target

    def _differentiate_into_(self, target: Tensor, field: Tensor, axis: int, keep: int) -> None:
        """Set target = keep * target + ∂_axis field."""
        count, trailing = self.shape[axis], self._trailing[axis]
        matrix = self._matrices.get(axis)
        if matrix is None:
            derivative = self._fft_derivative(field.movedim(axis - 3, -1), self.box[axis])
            (target.add_ if keep else target.copy_)(derivative.movedim(-1, axis - 3))
        elif trailing == 1:  # The matrix acts from the right, and its transpose is its negative.
            lines, results = field.reshape(-1, count), target.view(-1, count)
            if self._is_ragged(count, field):
                head, tail = self._panels
                results[:, -_PANEL:].addmm_(lines, tail, beta=keep, alpha=-1)
                results[:, : head.shape[1]].addmm_(lines, head, beta=keep, alpha=-1)
            else:
                results.addmm_(lines, matrix, beta=keep, alpha=-1)
        elif self._is_ragged(trailing, field):
            # With the axis copied to the front, one product has rows as long as the field.
            lines = field.reshape(-1, count, trailing).transpose(0, 1)
            derivative = (matrix @ lines.reshape(count, -1)).view(lines.shape)
            results = target.view(-1, count, trailing)
            (results.add_ if keep else results.copy_)(derivative.transpose(0, 1))
        else:
            lines = field.reshape(-1, count, trailing)
            matrices = matrix.expand(lines.shape[0], count, count)
            target.view(lines.shape).baddbmm_(matrices, lines, beta=keep)

    def _is_ragged(self, row: int, field: Tensor) -> bool:
        """Whether a product with result rows of this length is worth rearranging."""
        awkward = _PANEL < row < 3 * _PANEL and row % _PANEL > 0 and len(self.axes) == 3
        return awkward and field.is_cpu and not field.requires_grad

    def _fft_derivative(self, lines: Tensor, period: float) -> Tensor:
        count = lines.shape[-1]
        modes = self.arange(0, count // 2 + 1)
        # The Nyquist mode's derivative vanishes at every grid point.
        wave_numbers = modes * (2 * modes < count) * (2 * math.pi / period)
        return torch.fft.irfft(1j * wave_numbers * torch.fft.rfft(lines), n=count)

    def _derivative_matrix(self, count: int, period: float) -> Tensor:
        transposed = self._fft_derivative(self.identity(count), period)
        # Exactly antisymmetric, as the true matrix is, so that round-off feeds no growth.
        return ((transposed.T - transposed) / 2).contiguous()


def l2_norm(fields: Tensor) -> Tensor:
    """Return sqrt(Σ f² / points) for each member of (component, member, nx, ny, nz)."""
    each = torch.linalg.vector_norm(fields.flatten(2), dim=2)
    return torch.linalg.vector_norm(each, dim=0) / math.sqrt(math.prod(fields.shape[2:]))


def mean(fields: Tensor) -> Tensor:
    """Average over the grid."""
    return fields.mean(SPACE)


def mean_square(fields: Tensor) -> Tensor:
    """Average the square over the grid, in one pass."""
    flat = fields.flatten(-3)
    return torch.linalg.vector_norm(flat, dim=-1).square() / flat.shape[-1]


def l_infinity(fields: Tensor) -> Tensor:
    """Return each member's largest magnitude in (component, member, nx, ny, nz)."""
    return fields.abs().amax((0, *SPACE))
