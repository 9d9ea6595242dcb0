"""What a method is: how it gets a stage's slope, and how it makes a step of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.implicit import Guess, SolveReport
from torch_offshell.registry import Registry
from torch_offshell.relativity.correction.solver import Options
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System


class Slope(NamedTuple):
    """A stage's ∂t, its solve if it had one, and what the step's later stages may `reuse`.

    `old_rates` are those of g_ab and K_ab before the correction, if there was one.
    """

    rates: Tensor
    report: SolveReport | None = None
    reuse: Any = None
    old_rates: Tensor | None = None


class FirstStage(NamedTuple):
    """All that a step needs of its first stage, whose memory is thus free for the later ones.

    The slope's rates are the state's, followed by those of any fields that the step carries. The
    step overwrites them, so this serves only once.
    """

    system: System
    packed: Tensor
    members: Selection
    times: Array
    slope: Slope
    gauge_solves: list[SolveReport]

    @classmethod
    def of(cls, stage: Stage, slope: Slope) -> "FirstStage":
        """Return what is needed of this stage."""
        return cls(
            stage.system, stage.packed, stage.members, stage.times, slope, stage.gauge_solves
        )


class Interval(NamedTuple):
    """A step to take: each member's size, and the time at which it ends.

    Unless its error `is_controlled`, that is estimated from York's rates alone. The correction
    answers each stage's O(h²) offset from the solution, which cancels in the step but not in an
    embedded scheme, so it would inflate the estimate a thousandfold.
    A step that `is_dense` keeps its slopes, for the outcome's `between`.
    """

    scheme: Scheme
    size: Array
    end: Array
    is_controlled: bool = False
    is_dense: bool = False


class Outcome(NamedTuple):
    """Where a step ends, and how the solves for the correction and for the gauge went.

    `slopes` has the scheme's `sums` on the domain's sample, (3, component, member, point). Between
    walls, `added` has there what the correction adds to the rates of g_ab and K_ab. `between` gives
    the stage and the carried fields at each member's share of the step.
    """

    end: Stage
    solves: list[SolveReport]
    gauge_solves: list[SolveReport]
    slopes: Tensor
    added: Tensor | None = None
    between: Callable[[Array], tuple[Stage, Tensor]] | None = None


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """A way to evolve under a law. Each completed step is filtered.

    Attributes:
        imposes_law: Whether the constraints are made to follow the law.
        solves_in_stages: Whether the slopes hold the results of linear solves.
        respaces_guesses: Whether the first guesses of those follow a change of the step.
    """

    law: Law = field(default_factory=Law)
    options: Options = field(default_factory=Options)
    imposes_law: ClassVar = True
    solves_in_stages: ClassVar = True
    respaces_guesses: ClassVar = False

    @abstractmethod
    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return ∂t of the stage's state. `first` is the slope of the step's first stage."""

    def first_stage(self, stage: Stage, guesses: Sequence[Guess]) -> FirstStage:
        """Begin a step."""
        return FirstStage.of(stage, self.slope(stage, guesses[0] if guesses else None))

    def step(self, first: FirstStage, interval: Interval, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""

        def slope(index: int, stage: Stage, carried: Tensor) -> Slope:
            return self.slope(stage, guesses[index] if guesses and index else None, first.slope)

        return integrate(first, interval, slope)[0]


def integrate(
    first: FirstStage,
    interval: Interval,
    slope: Callable[[int, Stage, Tensor], Slope],
    carried: Tensor | None = None,
) -> tuple[Outcome, Tensor]:
    """Take the scheme's step, with any `carried` fields beside the state. Return those as well.

    `slope` gets a stage's number, which is 0 in dense output, the stage and the carried fields.
    """
    system, members, scheme = first.system, first.members, interval.scheme
    size, gauge_solves, solves = system.layout.size, [*first.gauge_solves], [first.slope.report]
    start = first.packed if carried is None else torch.cat([first.packed, carried])

    def sample(of: Slope) -> Tensor:
        old = of.rates[:0] if of.old_rates is None or interval.is_controlled else of.old_rates
        return torch.cat(
            [
                system.domain.sample(part.detach())
                for part in (old, of.rates[len(old) : system.evolved.size])
            ]
        )

    samples, added = [sample(first.slope)], None
    if system.wall_store and (old := first.slope.old_rates) is not None:
        added = system.domain.sample((first.slope.rates[: len(old)] - old).detach())

    kept = [first.slope.rates.clone()] if interval.is_dense else []

    def further(node: float, at: Tensor) -> Tensor:
        stage = Stage(system, at[:size], members, first.times + node * interval.size)
        return slope(0, stage, at[size:]).rates

    dense = cache(lambda: scheme.dense_output(further, start, kept, step))

    def between(shares: Array) -> tuple[Stage, Tensor]:
        change = dense()(share := to_device(shares, start).view(-1, 1, 1, 1))
        packed = system.chart.advanced(first.packed, change[:size], share * step)
        stage = Stage(system, packed, members, first.times + shares * interval.size)
        return stage, start[size:] + change[size:]

    def rates(index: int, at: Tensor) -> Tensor:
        stage = Stage(system, at[:size], members, first.times + scheme.nodes[index] * interval.size)
        result = slope(index, stage, at[size:])
        solves.append(result.report)
        gauge_solves.extend(stage.gauge_solves)
        samples.append(sample(result))
        kept.extend([result.rates] * interval.is_dense)
        return result.rates

    step = to_device(interval.size, start).view(-1, 1, 1, 1)
    increment = scheme.increment_(rates, start, first.slope.rates, step)
    end = Stage(
        system, system.chart.advanced(first.packed, increment[:size], step), members, interval.end
    )
    reports = [report for report in solves if report]
    own = between if interval.is_dense else None
    outcome = Outcome(end, reports, gauge_solves, scheme.sums(samples), added, own)
    return outcome, start[size:] + increment[size:]


METHODS: Registry[type[Method]] = Registry("method", __package__)
