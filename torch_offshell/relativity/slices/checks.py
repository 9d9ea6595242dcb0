"""Checking a user's arrays, with errors that name the field and the point."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import InputError

_ASYMMETRY = 1e-6
"""The largest |T_ab - T_ba|, relative to the largest entry, that float32 round-off explains."""


def as_field(name: str, values: ArrayLike | Tensor, rank: int, g: Tensor | None) -> Tensor:
    """Return a finite field (member, indices, nx, ny, nz) in float64, on the grid of `g`."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "fiu":
            raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
        values = torch.from_numpy(np.array(array, dtype=np.float64))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, but its type is {values.dtype}.")
    field = values.to(values.device if g is None else g.device, torch.float64)
    indices, grid = (3,) * rank, tuple((field if g is None else g).shape[-3:])
    if rank < 2 and field.shape == indices:  # A uniform scalar or vector.
        field = field.reshape(*indices, 1, 1, 1).expand(*indices, *grid)
    if field.ndim == rank + 3:
        field = field[None]
    if len(grid) < 3 or field.shape[1:] != indices + grid or field.numel() == 0:
        expected = ", ".join(map(str, indices + (("nx", "ny", "nz") if g is None else grid)))
        hint = " Move the tensor indices to the front." if values.shape[-2:] == (3, 3) else ""
        raise InputError(
            f"{name} must have the shape ({expected}), with or without a leading member axis, "
            f"but it has {tuple(values.shape)}.{hint}"
        )
    finite = field.isfinite().reshape(len(field), -1, *grid).all(1)
    require(f"{name} is not finite (NaN or infinity)", finite)
    if rank == 2:
        asymmetry = (field - field.transpose(1, 2)).abs().amax((1, 2))
        size = field.abs().flatten(1).amax(1).view(-1, 1, 1, 1)
        require(f"{name} is not symmetric", asymmetry <= _ASYMMETRY * size)
    return field


def is_positive_definite(g: Tensor) -> Tensor:
    """Apply Sylvester's criterion at each point of (3, 3, ...)."""
    minor = g[0, 0] * g[1, 1] - g[0, 1] ** 2
    det = (g[0] * torch.linalg.cross(g[1], g[2], dim=0)).sum(0)
    return (g[0, 0] > 0) & (minor > 0) & (det > 0)


def require(failure: str, holds: Tensor) -> None:
    """Name the first point of (member, nx, ny, nz) at which a condition fails."""
    if not holds.all():
        failing = (~holds).nonzero()
        member, *point = failing[0].tolist()
        others = f", and at {len(failing) - 1} other points" if len(failing) > 1 else ""
        whose = f" of member {member}" if len(holds) > 1 else ""
        raise InputError(f"{failure} at grid point {tuple(point)}{whose}{others}.")
