"""Geometry, matter, gauge and method, put together on one grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import Grid
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS, Gauge
from torch_offshell.relativity.laws import Law, decay
from torch_offshell.relativity.layout import GAUGE, GEOMETRY, Layout, State
from torch_offshell.relativity.matter.kind import Kind
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.methods.method import METHODS, Method
from torch_offshell.relativity.part import Part
from torch_offshell.relativity.replays import Replays
from torch_offshell.relativity.slices.origin import ExactSolution
from torch_offshell.relativity.stage import Selection, Stage


@dataclass(frozen=True)
class System:
    """The equations of an ensemble.

    Attributes:
        band: The grid, and the modes that are kept on it.
        every_mode: Whether the setting `correction` is `every-mode`, and not `mean`.
        exact: The data's exact solution, if it has one in any gauge.
        pick: How a parameter's values reach the members in flight.
    """

    band: Band
    matter: Matter = field(default_factory=Matter)
    slicing: Gauge = field(default_factory=lambda: SLICINGS["geodesic"])
    shift: Gauge = field(default_factory=lambda: SHIFTS["zero"])
    method: Method = field(default_factory=lambda: METHODS["discrete"])
    law: Law = field(default_factory=lambda: Law(decay(), None, True))
    solver: Solver = field(default_factory=Solver)
    preconditioner: str = "fourier"
    every_mode: bool = True
    exact: ExactSolution | None = None
    pick: Callable[[Selection, Tensor], Tensor] = Selection.pick

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self.band.grid

    @cached_property
    def whole_band(self) -> Band:
        """Every mode that has a derivative."""
        return Band(self.grid, removed=0)

    @cached_property
    def kinds(self) -> list[Kind]:
        """The kinds of matter."""
        return self.matter.kinds()

    @property
    def parts(self) -> list[Part]:
        """The matter and the gauge."""
        return [*self.kinds, self.slicing, self.shift]

    @cached_property
    def has_trivial_gauge(self) -> bool:
        """Whether α = 1 and β = 0, in which case neither is stored."""
        return self.slicing.is_trivial and self.shift.is_trivial

    @cached_property
    def matter_layout(self) -> Layout:
        """The matter's fields."""
        return self.matter.layout()

    @cached_property
    def gauge_layout(self) -> Layout:
        """The gauge's fields."""
        stored = () if self.has_trivial_gauge else GAUGE
        return Layout([*stored, *self.slicing.fields, *self.shift.fields])

    @cached_property
    def layout(self) -> Layout:
        """The state's fields: the geometry, then the matter, then the gauge."""
        return Layout([*GEOMETRY, *self.matter_layout.fields, *self.gauge_layout.fields])

    @cached_property
    def groups(self) -> Tensor:
        """Which components are of the geometry, and which of each kind that has fields.

        It is a mask (group, component, 1).
        """
        owners = np.zeros(self.layout.size, dtype=np.int64)
        for group, kind in enumerate((kind for kind in self.kinds if kind.fields), 1):
            owners[self.layout.span(kind.fields[0].name, kind.fields[-1].name)] = group
        mask = owners == np.arange(owners.max() + 1)[:, None]
        return to_device(mask[:, :, None], self.band.wave_vectors, torch.bool)

    @cached_property
    def couplings(self) -> Tensor:
        """The factors of (E, S_a) in (H, M_a)."""
        factors = -self.matter.kappa * np.array([2, 1, 1, 1])
        return to_device(factors, self.band.wave_vectors).view(4, 1, 1, 1, 1)

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Every parameter's values, on the grid's device."""
        defaults = {**self.slicing.parameters, **self.shift.parameters}
        like = self.band.wave_vectors
        return {name: to_device(value, like) for name, value in defaults.items()} | {
            name: value.to(like) for name, value in self.matter.values.items()
        }

    @cached_property
    def replays(self) -> Replays:
        """What `Stage.evaluate` has captured, if these equations can be captured."""
        is_possible = self.law.is_recordable and all(part.is_recordable for part in self.parts)
        return Replays(is_possible and self.grid.device.type == "cpu")

    def parameter(self, name: str, members: Selection) -> Tensor:
        """Return some members' values of a parameter."""
        return self.pick(members, self.values[name])

    def start(self, data: State) -> Tensor:
        """Reduce initial data to the state that this system evolves."""
        gauges = zip(GAUGE, (self.slicing, self.shift), strict=True)
        reset = {
            field.name: data.packed.new_full((), field.default)
            for field, gauge in gauges
            if gauge.is_trivial and field.name in self.layout
        }
        return data.arranged(self.layout, **reset).packed

    def stage(
        self, packed: Tensor, members: Selection | None = None, times: Array | None = None
    ) -> Stage:
        """Return the stage of a state, which by default is the whole ensemble at t = 0."""
        count = packed.shape[1]
        members = members or Selection(torch.arange(count, device=packed.device), count)
        return Stage(self, packed, members, np.zeros(count) if times is None else times)
