"""The lapse and the shift of the data's exact solution."""

from dataclasses import dataclass

from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS, Gauge
from torch_offshell.relativity.stage import Stage


@dataclass(frozen=True)
class Exact(Gauge):
    """Takes the field of this name from the exact solution."""

    name: str

    def prescribe(self, stage: Stage) -> Tensor:
        """Evaluate the solution at each member's time."""
        if stage.system.exact is None:
            raise InputError("The exact slicing and shift need data with a known exact solution.")
        return stage.system.exact(stage.domain, stage.members.indices, stage.times)[self.name]


SLICINGS.add("exact", Exact("alpha"))
SHIFTS.add("exact", Exact("beta"))
