"""What a slice knows beyond its fields."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.relativity.layout import State

ExactSolution = Callable[[Domain, Tensor, Array], State]
"""Gives, on any grid, the fields of the members with these indices at these times."""


@dataclass(frozen=True)
class Origin:
    """The gauges that suit some data, the default first, and the solution that it has in them.

    `static` is the spacetime on which the data builds, if that never changes.
    """

    slicings: tuple[str, ...]
    shifts: tuple[str, ...]
    exact: ExactSolution | None = None
    static: ExactSolution | None = None

    @classmethod
    def keeping(cls, alpha: Tensor, beta: Tensor) -> "Origin":
        """Return the origin of data from elsewhere, which keeps its lapse and shift."""
        unit_lapse = bool((alpha == 1).all()) and not alpha.requires_grad
        no_shift = not beta.any() and not beta.requires_grad
        return cls(("geodesic" if unit_lapse else "fixed",), ("zero" if no_shift else "fixed",))

    def holds_in(self, slicing: object, shift: object) -> bool:
        """Whether there is an exact solution in this gauge."""
        suits = slicing in (*self.slicings, "exact") and shift in (*self.shifts, "exact")
        return suits and self.exact is not None
