"""What the equations ask of a kind of matter and of a gauge. `S` is the `Stage`."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.relativity.layout import Field, State
from torch_offshell.relativity.wall_slice import Wall

S = TypeVar("S")
RUNNING, FINISHED = "running", "finished"
COLLAPSED, UNSTABLE, UNSOLVED = "collapsed", "unstable", "unsolved"


class Alarm(NamedTuple):
    """A way in which a member can fail: its status, what was seen and what to try."""

    status: str
    seen: str
    remedy: str


class Part(Generic[S]):
    """A part of the system of equations. It keeps no state, and treats members independently.

    Attributes:
        fields: What it adds to the state.
        alarms: The ways in which it can fail, by name.
    """

    fields: tuple[Field, ...] = ()
    alarms: dict[str, Alarm] = {}  # noqa: RUF012 (never changed)

    def rates(self, stage: S) -> dict[str, Tensor]:
        """Return ∂t of the fields that it evolves."""
        return {}

    def scales(self, stored: State, lengths: Tensor, frequency: Tensor) -> dict[str, Tensor]:
        """Return a size (member,) for each of its fields, given those that `Scales` defines.

        By default they share one: the largest r.m.s. of any component.
        """
        if not self.fields:
            return {}
        own = stored.span(self.fields[0].name, self.fields[-1].name).flatten(2)
        size = torch.linalg.vector_norm(own, dim=2).amax(0) / own.shape[2] ** 0.5
        return {field.name: size for field in self.fields}

    def speed(self, stage: S) -> Tensor | None:
        """Return how fast its signals go, in proper length per unit t, if they can outrun light."""
        return None

    def frequency(self, stage: S) -> Tensor | None:
        """Return the rate per unit t at which it oscillates or decays in place, if it does."""
        return None

    def alarm_levels(self, stage: S) -> dict[str, Tensor]:
        """Return each alarm's level, (member,). It rings past 1, if it has also grown by half."""
        return {}

    def fault(self, stage: S) -> Alarm | None:
        """Say why it gives what is not finite on one member's finite fields, if it does."""
        return None

    def require_usable(self, stage: S) -> None:
        """Refuse, before any work, first slices with which it cannot work."""


class Solved(NamedTuple):
    """A prescribed field, and how the solve for it went if it needed one."""

    value: Tensor
    report: SolveReport | None = None


class GaugePart(Part[S]):
    """A rule for the lapse `alpha`, or for the shift `beta`: it evolves it or prescribes it.

    One that does neither keeps the data's.

    Attributes:
        is_trivial: Whether it is α = 1, or β = 0, so that the equations can drop its terms.
        dissipates: Whether, as a shift, it needs the `dissipation` of all fields.
        reads_slice: Whether it prescribes a field that solving the constraints may change.
        is_evolved: Whether, as a slicing, it makes the lapse obey a wave equation.
        may_fail: Whether a lapse that is not positive ends its member, and is no bad input.
        parameters: The defaults of what it reads by `stage.parameter`. A study can sweep them.
    """

    is_trivial = dissipates = reads_slice = may_fail = False
    is_evolved = False
    parameters: dict[str, float] = {}  # noqa: RUF012 (never changed)

    def first_fields(self, stage: S) -> dict[str, Tensor]:
        """Return its own `fields` on the first slices."""
        return {}

    def prescribe(self, stage: S) -> Tensor | Solved | None:
        """Return the field on this slice, unless it is the stored one."""
        return None

    def require_usable(self, stage: S) -> None:
        """Call its functions."""
        self.prescribe(stage)
        self.rates(stage)


class MatterPart(Part[S], ABC):
    """A kind of matter. The equations of gravity never ask which they have.

    Attributes:
        parameters: The names that it reads by `stage.parameter`. The first switches it on.
        implied_by: Fields that switch it on too, and the value which that parameter then has.
        needs_connection: Whether its rates need more of the curvature than `Curvature.reduced`.
        differentiated: The fields whose gradients its `wall_rates` need.
        spaces: The kinds of space in which it can be evolved.
    """

    parameters: tuple[str, ...] = ()
    implied_by: dict[str, float] = {}  # noqa: RUF012 (never changed)
    needs_connection = True
    differentiated: tuple[str, ...] = ()
    spaces: tuple[str, ...] = ("torus",)

    @classmethod
    def present_in(cls, matter: Any) -> list["MatterPart[S]"]:
        """Return those of this kind that a `Matter` asks for."""
        return [cls()] if cls.parameters[0] in matter.values else []

    @abstractmethod
    def densities(self, variables: Any) -> Tensor | None:
        """Return the normal observer's (E, S_a) of some `Variables`. None stands for zero."""

    @abstractmethod
    def stress(self, stage: S) -> Tensor:
        """Return S_ab - g_ab (S - E) / 2."""

    def anisotropic_stress(self, stage: S) -> Tensor | None:
        """Return S_ab up to a multiple of g_ab, best without a large one. None stands for zero."""
        return self.stress(stage)

    def wall_rates(self, stage: S, wall: Wall) -> dict[str, Tensor]:
        """Return what is added to its rates at the walls' nodes."""
        return {}

    def boost(self, stage: S, velocity: Tensor) -> dict[str, Tensor]:
        """Return the first-order change of its fields that sets it moving at a uniform v^a."""
        return {}
