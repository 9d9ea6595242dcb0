"""What a method is: how it gets a stage's slope, and how it makes a step of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.implicit import Guess, SolveReport
from torch_offshell.numerics.spectral.grid import SPACE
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
    constraints: Tensor | None = None


class Stride(NamedTuple):
    """A step to take: each member's size and end, and whether its error is to be estimated."""

    scheme: Scheme
    size: Array
    end: Array
    estimates: bool = False


class Outcome(NamedTuple):
    """Where a step ends, and how the solves for the correction and for the gauge went.

    `differences` has the largest of each of the scheme's two, as (2, component, member), if asked.
    """

    end: Stage
    solves: list[SolveReport]
    gauge_solves: list[SolveReport]
    differences: Tensor | None


class Method(ABC):
    """A way to evolve. Each completed step is filtered.

    Attributes:
        imposes_law: Whether the constraints are made to follow the law.
        solves_in_stages: Whether the slopes hold the results of linear solves.
        compiling_saves: The seconds that compiled kernels save on a stage: a part for each chunk,
            and a part for each point.
        when_unsolved: What to try after a failed solve.
        when_unstable: What to try after a runaway violation.
    """

    imposes_law = solves_in_stages = True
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

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        solves = [opening.slope.report]

        def rates(index: int, stage: Stage, carried: Tensor) -> Tensor:
            slope = self.slope(stage, guesses[index] if guesses else None, opening.slope)
            solves.append(slope.report)
            return slope.rates

        outcome, _ = integrate(opening, stride, rates, opening.packed, opening.slope.rates)
        return outcome._replace(solves=[report for report in solves if report])


def integrate(
    opening: Opening,
    stride: Stride,
    rates: Callable[[int, Stage, Tensor], Tensor],
    start: Tensor,
    first_slope: Tensor,
) -> tuple[Outcome, Tensor]:
    """Take the scheme's step from `start`, which is the state followed by any fields to carry.

    `rates` gets a stage's number, the stage and the carried fields. Those are returned as well.
    """
    system, members, scheme = opening.system, opening.members, stride.scheme
    size, gauge_solves = system.layout.size, [*opening.gauge_solves]

    def whole_rates(index: int, at: Tensor) -> Tensor:
        stage = system.stage(at[:size], members, opening.times + scheme.nodes[index] * stride.size)
        result = rates(index, stage, at[size:])
        gauge_solves.extend(stage.gauge_solves)
        return result

    arguments = whole_rates, start, first_slope, to_device(stride.size, start).view(-1, 1, 1, 1)
    differences = None
    if stride.estimates:
        increment, *both = scheme.increment_and_differences(*arguments)
        differences = torch.stack([each[:size].abs_().amax(SPACE) for each in both])
    else:
        increment = scheme.increment(*arguments)
    end = system.stage(opening.packed + system.band.filter(increment[:size]), members, stride.end)
    return Outcome(end, [], gauge_solves, differences), start[size:] + increment[size:]


METHODS: Registry[Method] = Registry("method", __package__)
