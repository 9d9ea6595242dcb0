"""Spectral resampling, and the spectra that show how well a field is resolved."""

import torch
from torch import Tensor

from torch_offshell.numerics.grid import Grid, Shape, along_axis


def resample(field: Tensor, shape: Shape) -> Tensor:
    """Interpolate (..., nx, ny, nz) onto another grid, dropping the modes that it cannot hold."""
    for dim, new in zip((-3, -2, -1), shape, strict=True):
        old = field.shape[dim]
        if new == old:
            continue
        shared = min(old, new)
        field_hat = torch.fft.rfft(field, dim=dim, norm="forward").narrow(dim, 0, shared // 2 + 1)
        if shared % 2 == 0:
            # The coarser grid's Nyquist coefficient stands for both of the modes ±k.
            field_hat.select(dim, -1).mul_(0.5 if new > old else 2.0)
        field = torch.fft.irfft(field_hat, n=new, dim=dim, norm="forward")
    return field


def shell_spectrum(fields: Tensor) -> Tensor:
    """Split the L2 norm of (component, member, nx, ny, nz) by mode, giving (member, shell).

    Shell s holds the modes whose largest index on any axis is s, so the filter's edge is a shell's.
    """
    grid = Grid(fields.shape[-3:], device=fields.device)
    x, y, z = (
        along_axis(torch.minimum(grid.arange(0, n), n - grid.arange(0, n)), axis)
        for axis, n in enumerate(grid.shape)
    )
    shells = x.maximum(y).maximum(z).long().flatten()
    power = torch.fft.fftn(fields, dim=(-3, -2, -1), norm="forward").abs().square().sum(0)
    spectrum = power.new_zeros(len(power), max(grid.shape) // 2 + 1)
    return spectrum.index_add_(1, shells, power.flatten(1)).sqrt()
