"""Geometry, matter and gauge, put together on one domain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.relativity.chart import Chart, LogChart
from torch_offshell.relativity.layout import GAUGE, GEOMETRY, Layout, State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.parts import GaugePart, MatterPart, Part
from torch_offshell.relativity.slices.origin import ExactSolution
from torch_offshell.relativity.tensors import PAIRS
from torch_offshell.relativity.wall_slice import WallStore


class _Trivial(GaugePart[Any]):
    is_trivial = True


FIXED, TRIVIAL = GaugePart[Any](), _Trivial()
"""The data's own lapse or shift for ever; and α = 1, or β = 0."""


class Selection(NamedTuple):
    """The members that are stepped together.

    Attributes:
        indices: Their places in an ensemble of `total`.
        first_volume: The mean of sqrt(det g) on their first slices, or None on those slices.
    """

    indices: Tensor
    total: int
    first_volume: Tensor | None = None

    def pick(self, values: Tensor) -> Tensor:
        """Shape one value, or one for each member of the ensemble, as (member, 1, 1, 1)."""
        if values.numel() == 1:
            return values.reshape(1, 1, 1, 1)
        if values.numel() != self.total:
            raise InputError(
                f"A law or gauge needs one value, or a value for each member: there are "
                f"{self.total} members, but {values.numel()} values."
            )
        return values.flatten().index_select(0, self.indices).view(-1, 1, 1, 1)


@dataclass(frozen=True, eq=False)
class System:
    """York's equations for an ensemble.

    Attributes:
        band: The domain, and the modes that are kept on it.
        exact: The data's exact solution, if it has one in any gauge.
        feeds_exact: Whether that holds in this gauge, and so is the walls' data.
        is_static: Whether it never changes.
        log_metric: Whether the metric's logarithm is differentiated in its place.
        pick: How a parameter's values reach the members that are being stepped.
    """

    band: Band
    matter: Matter = field(default_factory=Matter)
    slicing: GaugePart[Any] = TRIVIAL
    shift: GaugePart[Any] = TRIVIAL
    solver: Solver = field(default_factory=Solver)
    exact: ExactSolution | None = None
    feeds_exact: bool = False
    is_static: bool = False
    log_metric: bool = False
    pick: Callable[[Selection, Tensor], Tensor] = Selection.pick

    @property
    def domain(self) -> Domain:
        """The domain."""
        return self.band.domain

    @cached_property
    def kinds(self) -> list[MatterPart[Any]]:
        """The kinds of matter."""
        return self.matter.kinds()

    @property
    def parts(self) -> list[Part[Any]]:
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
    def evolved(self) -> Layout:
        """The fields of the slice: the geometry, then the matter, then the gauge."""
        return Layout([*GEOMETRY, *self.matter_layout.fields, *self.gauge_layout.fields])

    @cached_property
    def wall_store(self) -> WallStore | None:
        """How the walls' data is kept, if there are walls."""
        if not isinstance(domain := self.domain, Slab):
            return None
        differentiated = [
            "g",
            "alpha",
            *(name for kind in self.kinds for name in kind.differentiated),
        ]
        return WallStore(self.evolved, differentiated, len(domain.x.signs), domain.shape[0])

    @cached_property
    def layout(self) -> Layout:
        """The state's fields: those, and then any that hold the walls' data."""
        return Layout([*self.evolved.fields, *(self.wall_store.fields if self.wall_store else ())])

    @cached_property
    def chart(self) -> Chart:
        """The variables in which the state is smooth."""
        return (LogChart if self.log_metric else Chart)(self.band, self.layout)

    @property
    def dissipates(self) -> bool:
        """Whether the shortest waves are damped."""
        return self.shift.dissipates or self.domain.kind == "ball"

    def odd_components(self, layout: Layout) -> Tensor:
        """Return a layout's `is_odd` as (component, 1, 1, 1, 1)."""
        return to_device(layout.is_odd, self.band.largest_squares, torch.bool).view(-1, 1, 1, 1, 1)

    @cached_property
    def groups(self) -> Tensor:
        """Which components are of the geometry, and which of each kind that has fields.

        It is a mask (group, component, 1).
        """
        owners = np.zeros(self.evolved.size, dtype=np.int64)
        for group, kind in enumerate((kind for kind in self.kinds if kind.fields), 1):
            owners[self.layout.span(kind.fields[0].name, kind.fields[-1].name)] = group
        mask = owners == np.arange(owners.max() + 1)[:, None]
        return to_device(mask[:, :, None], self.band.largest_squares, torch.bool)

    @cached_property
    def densities_of_nodes(self) -> Tensor | None:
        """Between walls, the factors by which the local spacing lowers each term of that k²."""
        if not isinstance(self.domain, Slab):
            return None
        return torch.stack([self.domain.x.density ** pair.count(0) for pair in PAIRS]).view(
            6, 1, -1, 1, 1
        )

    @cached_property
    def couplings(self) -> Tensor:
        """The factors of (E, S_a) in (H, M_a)."""
        factors = -self.matter.kappa * np.array([2, 1, 1, 1])
        return to_device(factors, self.band.largest_squares).view(4, 1, 1, 1, 1)

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """Every parameter's values, on the grid's device."""
        defaults = {**self.slicing.parameters, **self.shift.parameters}
        like = self.band.largest_squares
        return {name: to_device(value, like) for name, value in defaults.items()} | {
            name: value.to(like) for name, value in self.matter.values.items()
        }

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
