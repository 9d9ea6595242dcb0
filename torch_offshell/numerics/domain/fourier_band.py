"""The band of a torus, with real coordinates within it."""

import itertools
import math
from collections.abc import Callable
from functools import cache, cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.axes import DENSE_LIMIT
from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.native.band import NativeBand
from torch_offshell.numerics.domain.native.lines import suits


def band_of(domain: Domain, removed: int) -> Band:
    """Return the band that suits a domain."""
    return (FourierBand if domain.kind == "torus" else Band)(domain, removed)


class FourierBand(Band):
    """Its modes are plane waves.

    Coefficients (`_hat`) are flat real vectors, the amplitudes of cos(k·x) and sin(k·x). They are
    scaled so that entry 0 is the field's mean and their sum of squares is its mean square.
    `wave_vectors` has the shape (3, coefficient). Entries with the same ±k share one amplitude.

    Each axis is expanded in its own cosines and sines, by real products. The addition theorems
    then turn those products of one-dimensional waves into plane waves.
    """

    def __init__(self, domain: Domain, removed: int) -> None:
        super().__init__(domain, removed)
        units = [2 * math.pi / period for period in domain.box]
        self._axes = domain.varying or [0]
        self._points = [domain.shape[axis] for axis in self._axes]
        self._counts = [self.highest[axis] + 1 for axis in self._axes]
        each_axis = [domain.arange(0, t + 1) * u for t, u in zip(self.highest, units, strict=True)]
        positive = torch.stack(torch.meshgrid(each_axis, indexing="ij")).reshape(3, 1, -1)
        signs, mixing = _plane_waves(*self._axes)
        self.wave_vectors = (to_device(signs, positive)[:, :, None] * positive).flatten(1)
        self.is_uniform = (self.wave_vectors == 0).all(0)
        self.uniform_modes = self.is_uniform.double().view(1, 1, -1)
        self.mean_mode = (domain.arange(0, len(self.is_uniform)) == 0).double().view(1, 1, -1)
        self._mixing = to_device(mixing, positive)
        self._matrices: dict[tuple[str, int], Tensor] = {}
        for axis, points, count in zip(self._axes, self._points, self._counts, strict=True):
            twin = self._axes[self._points.index(points)]  # The first of this length.
            lengths = {self._filter_lines: points, self._expand_lines: points}
            for transform, length in (lengths | {self._sum_lines: 2 * count}).items():
                if points <= DENSE_LIMIT:
                    self._matrices[transform.__name__, axis] = (
                        transform(domain.identity(length), axis).T.contiguous()
                        if twin == axis
                        else self._matrices[transform.__name__, twin]
                    )
        self._native: NativeBand | None = None
        if domain.native:
            filters, expands, sums = (
                [self._matrices[transform.__name__, axis].numpy() for axis in self._axes]
                for transform in (self._filter_lines, self._expand_lines, self._sum_lines)
            )
            self._native = NativeBand(filters, expands, sums, mixing)

    @cached_property
    def whole(self) -> "FourierBand":
        """Every mode that has a derivative."""
        return FourierBand(self.domain, removed=0)

    def filter(self, field: Tensor) -> Tensor:
        """Remove the modes outside the band from (..., nx, ny, nz)."""
        if self._native and suits(field):
            return self._native.filter(field)
        lines = field.reshape(-1, *self._points)
        return self._along_each_axis(self._filter_lines, lines).reshape(field.shape)

    def analyse(self, fields: Tensor) -> Tensor:
        """Turn fields (component, member, nx, ny, nz) into (member, component, coefficient)."""
        if self._native and suits(fields):
            return self._native.analyse(fields)
        components, members = fields.shape[:2]
        products = self._along_each_axis(self._expand_lines, fields.reshape(-1, *self._points))
        # From (part, mode) for each axis in turn, to all the parts and then all the modes.
        split = products.view(components, members, *(n for c in self._counts for n in (2, c)))
        order = [1, 0, *range(2, split.ndim, 2), *range(3, split.ndim, 2)]
        return _mix(self._mixing, split.permute(order)).view(members, components, -1)

    def synthesise(self, fields_hat: Tensor) -> Tensor:
        """Return the fields that have these coefficients."""
        if self._native and suits(fields_hat):
            return self._native.synthesise(fields_hat, self.domain.shape)
        (members, components, _), axes = fields_hat.shape, len(self._axes)
        split = _mix(self._mixing.T, fields_hat).view(
            members, components, *[2] * axes, *self._counts
        )
        order = [1, 0, *(dim for i in range(2, 2 + axes) for dim in (i, i + axes))]
        products = split.permute(order).reshape(-1, *(2 * count for count in self._counts))
        fields = self._along_each_axis(self._sum_lines, products)
        return fields.reshape(components, members, *self.domain.shape)

    def by_phase(self, field_hat: Tensor) -> Tensor:
        """View the coefficients as (..., wave, cosine or sine, mode)."""
        return field_hat.unflatten(-1, (len(self._mixing) // 2, 2, -1))

    @cached_property
    def reach(self) -> Tensor:
        """Each |k_a| over the largest one kept."""
        edge = to_device([k or 1.0 for k in self.largest_wave_numbers], self.wave_vectors)
        return self.wave_vectors.abs() / edge[:, None]

    @cached_property
    def signed_vectors(self) -> Tensor:
        """The `wave_vectors`, negated for the sines: ∂_a is this after exchanging the phases."""
        cosines, sines = self.by_phase(self.wave_vectors).unbind(2)
        return torch.stack([cosines, -sines], dim=2).flatten(1)

    def _along_each_axis(
        self, transform: Callable[[Tensor, int], Tensor], values: Tensor
    ) -> Tensor:
        """Apply a linear `transform` of lines along each axis of (batch, ...).

        Each pass takes the last axis and moves it to the front, which is the product that BLAS does
        fastest. After the last pass the axes are in order again.
        """
        batch, *lengths = values.shape
        for axis, length in zip(reversed(self._axes), reversed(lengths), strict=True):
            lines = values.reshape(batch, -1, length)
            matrix = self._matrices.get((transform.__name__, axis))
            if matrix is None:
                values = transform(lines, axis).mT.contiguous()
            else:
                values = _multiply(matrix, lines.mT)
        return values

    def _filter_lines(self, lines: Tensor, axis: int) -> Tensor:
        kept = torch.fft.rfft(lines)[..., : self.highest[axis] + 1]
        return torch.fft.irfft(kept, n=self.domain.shape[axis])

    def _weights(self, axis: int) -> Tensor:
        """A mode other than the mean stands for itself and its mirror image."""
        return (1 + self.domain.arange(0, self.highest[axis] + 1).sign()).sqrt()

    def _expand_lines(self, lines: Tensor, axis: int) -> Tensor:
        """Return the amplitudes of the cosines, followed by those of the sines."""
        kept = torch.fft.rfft(lines, norm="forward")[..., : self.highest[axis] + 1]
        kept = kept * self._weights(axis)
        return torch.cat([kept.real, -kept.imag], dim=-1)

    def _sum_lines(self, amplitudes: Tensor, axis: int) -> Tensor:
        """Undo `_expand_lines`."""
        cosines, sines = amplitudes.chunk(2, dim=-1)
        weights = self._weights(axis)
        spectrum = torch.complex(cosines / weights, sines * (weights > 1) / -weights)
        return torch.fft.irfft(spectrum, n=self.domain.shape[axis], norm="forward")


@cache
def _plane_waves(*axes: int) -> tuple[Array, Array]:
    """Return the signs (3, wave) of k, and the orthogonal matrix from products to plane waves.

    exp(i k·x) is the product over the axes of cos ± i sin. The first axis has the sign + alone.
    """
    signs, rows = [], []
    for others in itertools.product((1, -1), repeat=len(axes) - 1):
        direction = np.ones(3)
        direction[[*axes[1:]]] = others
        wave = reduce(np.kron, [np.array([1, 1j * direction[axis]]) for axis in axes])
        signs += [direction, direction]
        rows += [wave.real, wave.imag]
    return np.array(signs).T, np.array(rows) / math.sqrt(len(rows) / 2)


def _mix(matrix: Tensor, values: Tensor) -> Tensor:
    """Apply the matrix to the waves of (member, component, wave, mode), but not to k = 0."""
    columns = values.reshape(values.shape[0] * values.shape[1], len(matrix), -1)
    if len(matrix) == 2:  # Along one axis, the products are plane waves already.
        return columns.contiguous()
    mixed = _multiply(matrix, columns)
    mixed[:, :, 0] = columns[:, :, 0]
    return mixed


def _multiply(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return matrix @ columns[i] for each i."""
    if columns.shape[2] == 1:
        return torch.mm(columns[:, :, 0], matrix.T)[:, :, None]
    return torch.bmm(matrix.expand(columns.shape[0], -1, -1), columns)
