"""What a method is: how it gets a stage's slope, and how it makes a step of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.implicit import Guess, SolveReport
from torch_offshell.registry import Registry
from torch_offshell.relativity.correction.unknowns import UnknownsMap
from torch_offshell.relativity.stage import Selection, Stage

if TYPE_CHECKING:
    from torch_offshell.relativity.system import System


class Slope(NamedTuple):
    """A stage's ∂t, its solve if it had one, and a preconditioner for the step's later stages."""

    rates: Tensor
    report: SolveReport | None = None
    preconditioner: UnknownsMap | None = None


class Opening(NamedTuple):
    """All that a step needs of its first stage, whose memory is thus free for the later ones."""

    system: "System"
    packed: Tensor
    members: Selection
    times: Array
    slope: Slope
    gauge_solves: list[SolveReport]


class Outcome(NamedTuple):
    """Where a step ends, and how the solves for the correction and for the gauge went."""

    end: Stage
    solves: list[SolveReport]
    gauge_solves: list[SolveReport]


class Method(ABC):
    """A way to evolve. Each completed step is filtered.

    Attributes:
        imposes_law: Whether the constraints are made to follow the law.
        compiling_saves: The seconds that compiled kernels save on a stage: a part for each chunk,
            and a part for each point.
        when_unsolved: What to try after a failed solve.
        when_unstable: What to try after a runaway violation.
    """

    imposes_law = True
    compiling_saves = (0.01, 1.75e-6)
    when_unsolved = "Raise --max-iterations or --tolerance, or try a larger --n"
    when_unstable = "Try a larger --n or a smaller --dt"

    @abstractmethod
    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return ∂t of the stage's state. `first` is the slope of the step's first stage."""

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step."""
        slope = self.slope(stage, guesses[0] if guesses else None)
        where = stage.system, stage.packed, stage.members, stage.times
        return Opening(*where, slope, stage.gauge_solves)

    def step(
        self, opening: Opening, scheme: Scheme, size: Array, end: Array, guesses: Sequence[Guess]
    ) -> Outcome:
        """Take a step of each member's `size`, to the times `end`."""
        system, state, members, times, first, gauge_solves = opening
        solves, gauge_solves = [first.report], [*gauge_solves]

        def rates(index: int, at: Tensor) -> Tensor:
            stage = system.stage(at, members, times + scheme.nodes[index] * size)
            slope = self.slope(stage, guesses[index] if guesses else None, first)
            solves.append(slope.report)
            gauge_solves.extend(stage.gauge_solves)
            return slope.rates

        step = to_device(size, state).view(-1, 1, 1, 1)
        increment = scheme.increment(rates, state, first.rates, step)
        stage = system.stage(state + system.band.filter(increment), members, end)
        return Outcome(stage, [report for report in solves if report], gauge_solves)


METHODS: Registry[Method] = Registry("method", __package__)
