"""What is known of each member between steps, and the batch of those that are stepped together."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.evolution.records import Indices, Record
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.parts import RUNNING

Kind = TypeVar("Kind", bound=Record)
MOST_ALARMS = 8


@dataclass(frozen=True)
class Health(Record):
    """What is measured of a slice after every step.

    Attributes:
        violation: Both norms in one, with M_a measured by the metric.
        worst_violation: The largest at a point, over the curvature there.
        curvature: The size that a term of H has.
        k_squared: That of the longest wave in the box.
        contraction: The largest α K.
        least_minor: The least of g_xx and g^zz, which with det g decide whether g is positive.
        volume: The mean of sqrt(det g).
        step_rate: The least number of steps in a unit of time that the fields need.
        horizon_mass: That of a black hole in a ball, or 0.
        law_step_rate: The step rate that the law needs.
        alarms: The levels of the system's alarms in order, (member, MOST_ALARMS).
    """

    violation: Array
    worst_violation: Array
    curvature: Array
    k_squared: Array
    contraction: Array
    least_det: Array
    greatest_det: Array
    least_minor: Array
    volume: Array
    step_rate: Array
    horizon_mass: Array
    law_step_rate: Array
    alarms: Array


@dataclass(frozen=True)
class Sound(Record):
    """Of the last slice that was not mostly violation, with the `growth` of its contraction."""

    t: Array
    contraction: Array
    growth: Array
    least_det: Array


class Ending(NamedTuple):
    """Why a member stops. One that has `finished` keeps its step; any other loses it."""

    status: str
    reason: str


def _unknown(kind: type[Kind], count: int, **known: Any) -> Kind:
    return kind(**{field.name: np.full(count, np.nan) for field in fields(kind)} | known)


@dataclass(frozen=True)
class Members(Record):
    """All that members carry from step to step besides their fields. NaN is not known.

    Attributes:
        index: Their places in the ensemble.
        t: The time of the last good slice.
        report: The number of the last report time reached, or -1 before the first is measured.
        shape: Their grids, (member, 3).
        next_step: The longest step that the accuracy allows.
        step_error: The sum of the steps' errors.
        removed: The share of a field's variation that the filter took from the first slice.
        is_flat: 1 if the spacetime is flat.
        first_parts: The first norms of H and M inside the band and outside it, (member, 2, 2).
        tails: The size of each axis's highest two pairs of modes, (member, 3, 2).
        horizon_mass: That of the last horizon that was seen in a ball.
        events: For each member, the time and the observables of each event that it has had.
    """

    index: Indices
    t: Array
    report: Indices
    status: NDArray[np.object_]
    reason: NDArray[np.object_]
    shape: Indices
    next_step: Array
    step_error: Array
    removed: Array
    is_flat: Array
    first_parts: Array
    tails: Array
    horizon_mass: Array
    events: NDArray[np.object_]
    first: Health
    sound: Sound

    @classmethod
    def new(cls, index: Indices, shape: tuple[int, ...]) -> "Members":
        """Return members that have not been measured yet."""
        count = len(index)
        return _unknown(
            cls,
            count,
            index=index,
            t=np.zeros(count),
            report=np.full(count, -1),
            status=np.full(count, RUNNING, dtype=object),
            reason=np.full(count, "", dtype=object),
            shape=np.tile(shape, (count, 1)),
            next_step=np.full(count, np.inf),
            step_error=np.zeros(count),
            first_parts=np.full((count, 2, 2), np.nan),
            tails=np.full((count, 3, 2), np.nan),
            events=np.full(count, {}, dtype=object),
            first=_unknown(Health, count, alarms=np.zeros((count, MOST_ALARMS))),
            sound=_unknown(Sound, count),
        )

    def __len__(self) -> int:
        return len(self.index)

    def ended(self, endings: dict[int, Ending]) -> "Members":
        """Return them with these endings, by place. An earlier note follows the new reason."""
        if not endings:
            return self
        status, reason = self.status.copy(), self.reason.copy()
        for place, ending in endings.items():
            if status[place] == RUNNING:
                status[place], reason[place] = (
                    ending.status,
                    f"{ending.reason} {reason[place]}".strip(),
                )
        return replace(self, status=status, reason=reason)


@dataclass(frozen=True)
class Batch:
    """Some members between two legs. This is all that the next leg needs.

    Attributes:
        state: Their last good fields, (component, member, nx, ny, nz).
        step: The report time that the running members have reached, or -1 before the start.
    """

    members: Members
    state: Tensor
    step: int = -1

    @classmethod
    def start(cls, indices: Indices, state: Tensor) -> "Batch":
        """Return a batch that has not been measured yet."""
        return cls(Members.new(indices, state.shape[-3:]), state)

    @property
    def indices(self) -> Indices:
        """The members' places in the ensemble."""
        return self.members.index

    @property
    def running(self) -> Indices:
        """The places in the batch of the members that go on."""
        return np.flatnonzero(self.members.status == RUNNING)

    def part(self, places: slice) -> "Batch":
        """Return the batch of some of the members."""
        return Batch(self.members.take(places), self.state[:, places].clone(), self.step)
