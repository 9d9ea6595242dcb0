"""The members that are stepped together, and the record that they leave."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.evolution.fate import RUNNING
from torch_offshell.numerics.device import Array

SOLVE_COLUMNS = ("iterations", "residual", "obstruction")
COLUMNS = (
    "l2_h",
    "l2_m",
    *SOLVE_COLUMNS,
    "error",
    "inside_h",
    "inside_m",
    "outside_h",
    "outside_m",
    "law_rate_h",
    "law_rate_m",
)
"""What is recorded for each member at each report time. NaN marks what does not apply."""


@dataclass(frozen=True)
class Batch:
    """Some members between two legs. This is all that the next leg needs.

    Attributes:
        members: Their indices in the ensemble.
        state: Their last good slices, (component, member, nx, ny, nz).
        step: The report time that the running members have reached, or -1 before the start.
        t: The time of each last good slice.
        baseline: What `fate.baseline` describes.
    """

    members: NDArray[np.int64]
    state: Tensor
    step: int
    t: Array
    status: tuple[str, ...]
    reason: tuple[str, ...]
    baseline: Array

    @classmethod
    def start(cls, members: NDArray[np.int64], state: Tensor) -> "Batch":
        """Return a batch that has not been measured yet."""
        count = len(members)
        status, reason = (RUNNING,) * count, ("",) * count
        return cls(members, state, -1, np.zeros(count), status, reason, np.zeros((count, 5)))

    @property
    def running(self) -> NDArray[np.int64]:
        """The positions of the members that go on."""
        return np.flatnonzero(np.array(self.status) == RUNNING)
