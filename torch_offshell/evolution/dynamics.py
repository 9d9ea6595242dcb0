"""What the time loop asks of the equations that it evolves."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torch_offshell.evolution.batch import Indices, Mask, Table
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.numerics.solvers.implicit import SolveReport

OBSERVED = "observed "
"""Stands before an observable's name among the diagnostics, which a user's name could displace."""


class Instant(Protocol):
    """Some members at their times."""

    @property
    def packed(self) -> Tensor:
        """Their fields, with the member as the second dimension."""


class Stepped(Protocol):
    """Where a step ends, and its solves."""

    @property
    def end(self) -> Instant:
        """The new fields."""

    @property
    def solves(self) -> list[SolveReport]:
        """The solves for the correction."""


class Ending(NamedTuple):
    """Why a member stops. One that has `finished` keeps its step; any other loses it."""

    status: str
    reason: str


class Attempt(NamedTuple):
    """One step of some `members` from their `state` at the times `t`, with the diagnostics."""

    members: Indices
    state: Tensor
    t: Array
    size: Array
    before: Table
    after: Table
    stepped: Any
    landed: Mask
    memory: Table


class Verdict(NamedTuple):
    """Who ends, by position; the new memory; and who must try again with a smaller step."""

    endings: dict[int, Ending]
    memory: Table
    rejected: Mask | None = None


class Dynamics(Protocol):
    """Equations that report at `times`, and record the diagnostics named in `columns`."""

    @property
    def times(self) -> Array:
        """The report times."""

    @property
    def columns(self) -> Sequence[str]:
        """What is recorded."""

    def working(self) -> AbstractContextManager[object]:
        """Return the context in which a leg runs."""

    def cleaned(self, state: Tensor) -> Tensor:
        """Return the state from which a leg starts."""

    def instant(self, state: Tensor, members: Indices, t: Array, memory: Table) -> Instant:
        """Return these members at these times."""

    def measure(self, instant: Any, probe: bool, report: bool) -> Table:
        """Return the diagnostics, among them `pace`, the least number of steps in a unit of time.

        Those that change slowly are needed only if `probe`, and the `columns` only if `report`.
        """

    def greet(self, first: Table, instant: Any, given: Tensor) -> Verdict:
        """Return, from the first slices' diagnostics, who ends at once and what to remember."""

    def guesses(self) -> list[Extrapolator]:
        """Return an empty history for each solve of a step."""

    def respace(self, guesses: list[Extrapolator], ratios: Array) -> None:
        """Prepare the histories for steps that are `ratios` times as long as the last."""

    def open(self, instant: Any, guesses: list[Extrapolator]) -> Any:
        """Return all that a step needs of its start."""

    def step(self, opening: Any, size: Array, end: Array, guesses: list[Extrapolator]) -> Stepped:
        """Take a step of each member's `size`, to the times `end`."""

    def judge(self, attempt: Attempt) -> Verdict:
        """Judge a step. A `next_step` in the memory limits the next."""
