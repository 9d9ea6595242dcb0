"""What a kind of matter and a gauge have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_offshell.relativity.layout import Field

if TYPE_CHECKING:
    from torch_offshell.relativity.stage import Stage

RUNNING, FINISHED = "running", "finished"
COLLAPSED, UNSTABLE, UNSOLVED = "collapsed", "unstable", "unsolved"


class Alarm(NamedTuple):
    """A way in which a part can fail: the member's status, what was seen and what to try."""

    status: str
    seen: str
    remedy: str


class Part:
    """A part of the system of equations. It keeps no state, and treats members independently.

    Attributes:
        fields: What it adds to the state.
        alarms: The ways in which it can fail, by name.
        is_recordable: Whether it does the same operations whatever the fields and the time are, and
            reads neither on the host. Small grids can then be stepped much faster.
    """

    is_recordable = False
    fields: tuple[Field, ...] = ()
    alarms: dict[str, Alarm] = {}  # noqa: RUF012 (never changed)

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t of the fields that it evolves."""
        return {}

    def scales(self, stage: Stage, lengths: Tensor, frequency: Tensor) -> dict[str, Tensor]:
        """Return a size (member,) for each of its fields, given those that `Scales` defines."""
        return {field.name: torch.ones_like(frequency) for field in self.fields}

    def speed(self, stage: Stage) -> Tensor | None:
        """Return how fast its signals go, in proper length per unit t, if they can outrun light."""
        return None

    def frequency(self, stage: Stage) -> Tensor | None:
        """Return the rate per unit t at which it oscillates or decays in place, if it does."""
        return None

    def alarm_levels(self, stage: Stage) -> dict[str, Tensor]:
        """Return each alarm's level, (member,). It rings past 1, if it has also grown by half."""
        return {}

    def fault(self, stage: Stage) -> Alarm | None:
        """Say why it gives what is not finite on one member's finite fields, if it does."""
        return None
