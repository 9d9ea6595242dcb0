"""Spectral resampling, and the spectra that show how well a field is resolved."""

import math
from functools import reduce

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import SPACE, Domain, along_axis
from torch_offshell.numerics.domain.space import Shape, as_shape


def resample(field: Tensor, shape: Shape) -> Tensor:
    """Interpolate (..., nx, ny, nz) onto another grid, dropping the modes that it cannot hold."""
    for dim, new in zip(SPACE, shape, strict=True):
        old = field.shape[dim]
        if new == old:
            continue
        shared = min(old, new)
        field_hat = torch.fft.rfft(field, dim=dim, norm="forward").narrow(dim, 0, shared // 2 + 1)
        if shared % 2 == 0:
            # The coarser grid's Nyquist coefficient stands for both of the modes ±k.
            # cuFFT needs it real.
            field_hat.select(dim, -1).mul_(0.5 if new > old else 2.0).imag.zero_()
        field = torch.fft.irfft(field_hat, n=new, dim=dim, norm="forward")
    return field


def between_points(field: Tensor) -> Tensor:
    """Interpolate (..., nx, ny, nz) to the points half a spacing further along each axis."""
    for dim in SPACE:
        if (count := field.shape[dim]) > 1:
            finer = [*field.shape[-3:]]
            finer[dim] = 2 * count
            field = resample(field, as_shape(finer)).unflatten(dim, (count, 2)).select(dim, 1)
    return field.contiguous()


def roughness(lines: Tensor) -> Tensor:
    """Return the largest amplitude in the highest third of the modes along the last dimension."""
    spectrum = torch.fft.rfft(lines, norm="forward").abs()
    return spectrum[..., -max(spectrum.shape[-1] // 3, 1) :].max()


def shell_spectrum(fields: Tensor) -> Tensor:
    """Split the L2 norm of (component, member, nx, ny, nz) by mode, giving (member, shell).

    Shell s holds the modes whose largest index on any axis is s, so the filter's edge is a shell's.
    """
    domain = Domain(fields.shape[-3:], device=fields.device)
    x, y, z = _mode_numbers(domain)
    power = _power(fields)
    return _sum_by_shell(power, x.maximum(y).maximum(z), max(domain.shape) // 2 + 1).sqrt()


def power_spectrum(field: Tensor, band: Band) -> Tensor:
    """Return P(k) = volume ⟨|f_k|²⟩ of (..., nx, ny, nz), as (..., shell).

    Shell s averages the band's modes with |k| nearest to 2π s / L, where L is the longest side that
    has more than one point. It is NaN if the band has none.
    """
    domain, numbers = band.domain, _mode_numbers(band.domain)
    longest, count = (
        max(domain.box[axis] for axis in domain.varying or [0]),
        max(domain.shape) // 2 + 1,
    )
    x, y, z = (m * longest / side for m, side in zip(numbers, domain.box, strict=True))
    shells = (x * x + y * y + z * z).sqrt().round()
    for modes, highest in zip(numbers, band.highest, strict=True):
        shells = shells.masked_fill(modes > highest, count)
    modes = _sum_by_shell(_mirrored(field).expand_as(shells), shells, count)
    power = _sum_by_shell(_power(field[None]), shells, count) * math.prod(domain.box)
    return (power / modes.clamp_min(1)).masked_fill(modes == 0, torch.nan)


def _mode_numbers(domain: Domain) -> list[Tensor]:
    """Return |m| on each axis, for the half of the modes that a real field needs."""
    x, y, z = (torch.minimum(domain.arange(0, n), n - domain.arange(0, n)) for n in domain.shape)
    return [along_axis(m, axis) for axis, m in enumerate((x, y, z[: len(z) // 2 + 1]))]


def _mirrored(field: Tensor) -> Tensor:
    """Return how many modes each of that half stands for."""
    count = field.shape[-1]
    doubled = 2 * torch.arange(count // 2 + 1, device=field.device)
    return (1 + (doubled % count > 0)).to(field.dtype)


def _power(fields: Tensor) -> Tensor:
    """Return the power summed over the first dimension, a field at a time for the cache's sake."""
    each = (torch.view_as_real(torch.fft.rfftn(f, dim=SPACE, norm="forward")) for f in fields)
    squares = reduce(torch.add, (parts.square() for parts in each))
    return (squares[..., 0] + squares[..., 1]) * _mirrored(fields)


def _sum_by_shell(values: Tensor, shells: Tensor, count: int) -> Tensor:
    """Sum in a fixed order. On a GPU `index_add_` has none, so its bits differ from run to run."""
    ordered, order = shells.flatten().sort(stable=True)
    edges = torch.searchsorted(ordered, torch.arange(1, count + 1, device=shells.device) - 0.5)
    parts = values.flatten(-3)[..., order].tensor_split(edges.tolist(), dim=-1)
    return torch.stack([part.sum(-1) for part in parts[:count]], dim=-1)
