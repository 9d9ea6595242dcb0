"""Initial data and results as users hold them: full tensors, the member first."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.grid import Box, Shape, as_box, as_shape
from torch_offshell.numerics.spectra import resample
from torch_offshell.relativity.adm import ExactSolution
from torch_offshell.relativity.gauges import Gauge, Shift, Slicing, complete
from torch_offshell.relativity.geometry import Geometry
from torch_offshell.relativity.tensors import pack, unpack

_ASYMMETRY = 1e-6
"""The largest |T_ab - T_ba|, relative to the largest entry, that float32 round-off explains."""


class Slice:
    """An ensemble of slices on one periodic grid, in float64.

    `g` and `K` are tensors or arrays of the shape (3, 3, nx, ny, nz), `alpha` is (nx, ny, nz) and
    `beta`, with its index up, is (3, nx, ny, nz). Each may have a leading member axis, and always
    has one as an attribute. The lapse defaults to 1 and the shift to 0. `box` holds the periods.
    """

    def __init__(
        self,
        g: ArrayLike | Tensor,
        K: ArrayLike | Tensor,
        alpha: ArrayLike | Tensor | None = None,
        beta: ArrayLike | Tensor | None = None,
        box: float | Sequence[float] = 2 * math.pi,
    ) -> None:
        self.box: Box = as_box(box)
        g = _as_field("g", g, (3, 3), None)
        fields = [
            g,
            _as_field("K", K, (3, 3), g),
            torch.ones_like(g[:, 0, 0]) if alpha is None else _as_field("alpha", alpha, (), g),
            torch.zeros_like(g[:, 0]) if beta is None else _as_field("beta", beta, (3,), g),
        ]
        counts = [len(field) for field in fields]
        if set(counts) - {1, max(counts)}:
            raise InputError(f"g, K, alpha and beta have different numbers of members: {counts}.")
        self.g, self.K, self.alpha, self.beta = (
            field.expand(max(counts), *field.shape[1:]) for field in fields
        )
        _require_symmetric("g", fields[0])
        _require_symmetric("K", fields[1])
        _require("g is not positive definite", is_positive_definite(g.permute(1, 2, 0, 3, 4, 5)))
        self._origin: Origin | None = None

    def __len__(self) -> int:
        return len(self.g)

    def __repr__(self) -> str:
        return f"Slice(members={len(self)}, n={self.n}, box={self.box})"

    @property
    def n(self) -> Shape:
        """The number of points on each axis."""
        return as_shape(self.g.shape[-3:])

    def resample(self, n: int | Sequence[int]) -> Slice:
        """Return these slices on another grid, by spectral interpolation."""
        shape = as_shape(n)
        fields = (resample(field, shape) for field in (self.g, self.K, self.alpha, self.beta))
        g, K, alpha, beta = fields
        return Slice(g, K, alpha, beta, self.box)


class Origin:
    """What a built-in spacetime knows beyond its fields.

    `slicings` and `shifts` are the gauges in which `exact` is the solution, the default first.
    """

    def __init__(
        self, slicings: Sequence[str], shifts: Sequence[str], exact: ExactSolution | None
    ) -> None:
        self.slicings, self.shifts, self.exact = slicings, shifts, exact

    @classmethod
    def of(cls, data: Slice) -> Origin:
        """Return the origin of `data`. Data from elsewhere keeps its lapse and shift."""
        if data._origin:
            return data._origin
        unit_lapse = bool((data.alpha == 1).all()) and not data.alpha.requires_grad
        no_shift = not data.beta.any() and not data.beta.requires_grad
        return cls(["geodesic" if unit_lapse else "fixed"], ["zero" if no_shift else "fixed"], None)

    def mark(self, data: Slice) -> Slice:
        """Record that `data` has this origin, and return it."""
        data._origin = self
        return data

    def gauge(
        self, slicing: Slicing | None, shift: Shift | None
    ) -> tuple[Gauge, ExactSolution | None]:
        """Return the gauge, with these defaults, and the exact solution if it holds in it."""
        slicing = self.slicings[0] if slicing is None else slicing
        shift = self.shifts[0] if shift is None else shift
        exact = self.exact
        if exact is None:
            return Gauge(slicing, shift), None

        def exact_gauge(geometry: Geometry) -> Tensor:
            return exact(geometry._members.indices, geometry._times)[12:]

        holds = slicing in (*self.slicings, "exact") and shift in (*self.shifts, "exact")
        return Gauge(slicing, shift, exact_gauge), exact if holds else None


def to_state(data: Slice) -> Tensor:
    """Stack (g, K, α, β) as (16, member, nx, ny, nz)."""
    g, K = (pack(tensor.permute(1, 2, 0, 3, 4, 5)) for tensor in (data.g, data.K))
    return torch.cat([g, K, data.alpha[None], data.beta.transpose(0, 1)])


def state_fields(state: Tensor) -> dict[str, Tensor]:
    """Undo `to_state`, for a state with or without its lapse and shift."""
    g, K, alpha, beta = complete(state).split([6, 6, 1, 3])
    g, K = (unpack(stored).permute(2, 0, 1, 3, 4, 5) for stored in (g, K))
    return {"g": g, "K": K, "alpha": alpha[0], "beta": beta.transpose(0, 1)}


def from_state(state: Tensor, box: Box) -> Slice:
    """Wrap a state that the solver produced, and has therefore checked already."""
    data = Slice.__new__(Slice)
    vars(data).update(state_fields(state), box=box, _origin=None)
    return data


def is_positive_definite(g: Tensor) -> Tensor:
    """Apply Sylvester's criterion at each point of (3, 3, ...)."""
    minor = g[0, 0] * g[1, 1] - g[0, 1] ** 2
    det = (g[0] * torch.linalg.cross(g[1], g[2], dim=0)).sum(0)
    return (g[0, 0] > 0) & (minor > 0) & (det > 0)


def _as_field(
    name: str, values: ArrayLike | Tensor, indices: tuple[int, ...], g: Tensor | None
) -> Tensor:
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "fiu":
            raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
        values = torch.from_numpy(np.array(array, dtype=np.float64))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, but its type is {values.dtype}.")
    field = values.to(values.device if g is None else g.device, torch.float64)
    grid = tuple((field if g is None else g).shape[-3:])
    if len(indices) < 2 and field.shape == indices:  # A uniform lapse or shift.
        field = field.reshape(*indices, 1, 1, 1).expand(*indices, *grid)
    if field.ndim == len(indices) + 3:
        field = field[None]
    if len(grid) < 3 or field.shape[1:] != indices + grid or field.numel() == 0:
        expected = ", ".join(map(str, indices + (("nx", "ny", "nz") if g is None else grid)))
        hint = " Move the tensor indices to the front." if values.shape[-2:] == (3, 3) else ""
        raise InputError(
            f"{name} must have the shape ({expected}), with or without a leading member axis, "
            f"but it has {tuple(values.shape)}.{hint}"
        )
    finite = field.isfinite().reshape(len(field), -1, *grid).all(1)
    _require(f"{name} is not finite (NaN or infinity)", finite)
    return field


def _require_symmetric(name: str, tensor: Tensor) -> None:
    asymmetry = (tensor - tensor.transpose(1, 2)).abs().amax((1, 2))
    size = tensor.abs().flatten(1).amax(1).view(-1, 1, 1, 1)
    _require(f"{name} is not symmetric", asymmetry <= _ASYMMETRY * size)


def _require(failure: str, holds: Tensor) -> None:
    """Name the first point of (member, nx, ny, nz) at which a condition fails."""
    if not holds.all():
        failing = (~holds).nonzero()
        member, *point = failing[0].tolist()
        others = f", and at {len(failing) - 1} other points" if len(failing) > 1 else ""
        whose = f" of member {member}" if len(holds) > 1 else ""
        raise InputError(f"{failure} at grid point {tuple(point)}{whose}{others}.")
