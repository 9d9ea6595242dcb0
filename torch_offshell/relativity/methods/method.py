"""What a method is: how it gets a stage's slope, and how it makes a step of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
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
    """All that a step needs of its first stage, whose memory is thus free for the later ones.

    The slope's rates are the state's, followed by those of any fields that the step carries. The
    step overwrites them, so an opening serves only once.
    """

    system: "System"
    packed: Tensor
    members: Selection
    times: Array
    slope: Slope
    gauge_solves: list[SolveReport]
    constraints: Tensor | None

    @classmethod
    def of(cls, stage: Stage, slope: Slope, constraints: Tensor | None = None) -> "Opening":
        """Return the opening at this stage."""
        where = stage.system, stage.packed, stage.members, stage.times
        return cls(*where, slope, stage.gauge_solves, constraints)


class Stride(NamedTuple):
    """A step to take: each member's size and end."""

    scheme: Scheme
    size: Array
    end: Array


class Outcome(NamedTuple):
    """Where a step ends, and how the solves for the correction and for the gauge went.

    `slopes` has the scheme's `sums` on the grid's sample, (3, component, member, point).
    """

    end: Stage
    solves: list[SolveReport]
    gauge_solves: list[SolveReport]
    slopes: Tensor


class Method(ABC):
    """A way to evolve. Each completed step is filtered.

    Attributes:
        imposes_law: Whether the constraints are made to follow the law.
        solves_in_stages: Whether the slopes hold the results of linear solves.
        respaces_guesses: Whether the first guesses of those follow a change of the step.
        compiling_saves: The seconds that compiled kernels save on a stage: a part for each chunk,
            and a part for each point.
    """

    imposes_law = solves_in_stages = True
    respaces_guesses = False
    compiling_saves = (0.01, 1.75e-6)

    @abstractmethod
    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return ∂t of the stage's state. `first` is the slope of the step's first stage."""

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step."""
        return Opening.of(stage, self.slope(stage, guesses[0] if guesses else None))

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""

        def slope(index: int, stage: Stage, carried: Tensor) -> Slope:
            return self.slope(stage, guesses[index] if guesses else None, opening.slope)

        return integrate(opening, stride, slope)[0]


def integrate(
    opening: Opening,
    stride: Stride,
    slope: Callable[[int, Stage, Tensor], Slope],
    carried: Tensor | None = None,
) -> tuple[Outcome, Tensor]:
    """Take the scheme's step, with any `carried` fields beside the state. Return those as well.

    `slope` gets a stage's number, the stage and the carried fields.
    """
    system, members, scheme = opening.system, opening.members, stride.scheme
    size, gauge_solves, solves = system.layout.size, [*opening.gauge_solves], [opening.slope.report]
    start = opening.packed if carried is None else torch.cat([opening.packed, carried])

    samples = [system.grid.sample(opening.slope.rates[:size].detach()).clone()]

    def rates(index: int, at: Tensor) -> Tensor:
        stage = system.stage(at[:size], members, opening.times + scheme.nodes[index] * stride.size)
        result = slope(index, stage, at[size:])
        solves.append(result.report)
        gauge_solves.extend(stage.gauge_solves)
        samples.append(system.grid.sample(result.rates[:size].detach()).clone())
        return result.rates

    step = to_device(stride.size, start).view(-1, 1, 1, 1)
    increment = scheme.increment_(rates, start, opening.slope.rates, step)
    end = system.stage(opening.packed + system.band.filter(increment[:size]), members, stride.end)
    outcome = Outcome(
        end, [report for report in solves if report], gauge_solves, scheme.sums(samples)
    )
    return outcome, start[size:] + increment[size:]


METHODS: Registry[Method] = Registry("method", __package__)
