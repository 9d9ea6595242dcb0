"""What a slicing or a shift is, and the registries of those with names."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.registry import Registry
from torch_offshell.relativity.part import Part
from torch_offshell.relativity.slices.checks import require

if TYPE_CHECKING:
    from torch_offshell.relativity.stage import Stage


class Solved(NamedTuple):
    """A prescribed field, and how the solve for it went if it needed one."""

    value: Tensor
    report: SolveReport | None = None


class Gauge(Part):
    """A rule for the lapse `alpha`, or for the shift `beta`: it evolves it or prescribes it.

    One that does neither keeps the data's.

    Attributes:
        is_trivial: Whether it is α = 1, or β = 0, so that the equations can drop its terms.
        dissipates: Whether, as a shift, it needs the `dissipation` of all fields.
        reads_slice: Whether it prescribes a field that solving the constraints may change.
        parameters: The defaults of what it reads by `stage.parameter`. A study can sweep them.
    """

    is_trivial = dissipates = reads_slice = False
    parameters: dict[str, float] = {}  # noqa: RUF012 (never changed)

    def prescribe(self, stage: Stage) -> Tensor | Solved | None:
        """Return the field on this slice, unless it is the stored one."""
        return None

    def require_usable(self, stage: Stage) -> None:
        """Refuse, before any work, what cannot work with these first slices."""
        self.prescribe(stage)
        self.rates(stage)

    def require_positive(self, stage: Stage) -> None:
        """Refuse, as a slicing, a first lapse with which time stands still or runs backwards."""
        require("The lapse must be above zero, but it is not", stage.alpha > 0)


SLICINGS: Registry[Gauge] = Registry("slicing", __package__)
SHIFTS: Registry[Gauge] = Registry("shift", __package__)
