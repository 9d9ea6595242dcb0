"""The members that are stepped together, and the tables that describe them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.relativity.part import RUNNING

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Table = dict[str, Array]
"""Named columns on the host, each with the member as its first dimension."""


def select(table: Table, members: NDArray[Any]) -> Table:
    """Return some members' rows."""
    return {name: column[members] for name, column in table.items()}


def concatenate(tables: list[Table], axis: int = 0) -> Table:
    """Join tables that have the same columns."""
    return {name: np.concatenate([table[name] for table in tables], axis) for name in tables[0]}


@dataclass(frozen=True)
class Batch:
    """Some members between two legs. This is all that the next leg needs.

    Attributes:
        members: Their indices in the ensemble.
        state: Their last good fields, (component, member, ...).
        step: The report time that the running members have reached, or -1 before the start.
        t: The time of each last good slice.
        memory: What each member carries from leg to leg, such as its first slice's diagnostics.
    """

    members: Indices
    state: Tensor
    step: int
    t: Array
    status: tuple[str, ...]
    reason: tuple[str, ...]
    memory: Table = field(default_factory=dict)

    @classmethod
    def start(cls, members: Indices, state: Tensor) -> "Batch":
        """Return a batch that has not been measured yet."""
        count = len(members)
        return cls(members, state, -1, np.zeros(count), (RUNNING,) * count, ("",) * count)

    @property
    def running(self) -> Indices:
        """The positions of the members that go on."""
        return np.flatnonzero(np.array(self.status) == RUNNING)

    def part(self, places: slice) -> "Batch":
        """Return the batch of some of the members."""
        return Batch(
            self.members[places],
            self.state[:, places].clone(),
            self.step,
            self.t[places],
            self.status[places],
            self.reason[places],
            {name: column[places] for name, column in self.memory.items()},
        )
