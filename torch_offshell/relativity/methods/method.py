"""What a method is: how it gets a stage's slope, and how it makes a step of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.kernels.replay import repeated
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


def _sampled(domain: Domain, rates: Tensor | None) -> Tensor | None:
    return None if rates is None else domain.sample(rates.detach()).clone()


class FirstStage(NamedTuple):
    """All that a step needs of its first stage, whose memory is thus free for the later ones.

    The slope's rates are the state's, followed by those of any fields that the step carries. The
    step overwrites them, so this serves only once. Its old rates are kept on the domain's sample.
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
        slope = slope._replace(old_rates=_sampled(stage.domain, slope.old_rates))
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


LaterSlope = Callable[[int, Stage, Tensor], Slope]
"""It gets a stage's number, which is 0 in dense output, the stage and the carried fields."""


class _Stages(NamedTuple):
    """The state and the carried fields after a step, and what its stages gave."""

    end: Tensor
    carried: Tensor
    sums: Tensor
    slopes: list[Tensor]
    solves: list[SolveReport | None]
    gauge_solves: list[SolveReport]


def _stages(
    slope: LaterSlope,
    scheme: Scheme,
    first: Stage,
    first_rates: Tensor,
    first_old_rates: Tensor | None,
    start: Tensor,
    step: Tensor,
    is_controlled: bool,
    is_dense: bool,
) -> _Stages:
    system, size = first.system, first.system.layout.size
    solves: list[SolveReport | None] = []
    gauge_solves: list[SolveReport] = []

    def sample(rates: Tensor, old: Tensor | None) -> Tensor:
        own = system.domain.sample(rates[: system.evolved.size].detach())
        return own.clone() if old is None or is_controlled else torch.cat([old, own[len(old) :]])

    def rates(index: int, at: Tensor) -> Tensor:
        stage = Stage(system, at[:size], first.members, first.t + scheme.nodes[index] * step)
        result = slope(index, stage, at[size:])
        solves.append(result.report)
        gauge_solves.extend(stage.gauge_solves)
        samples.append(sample(result.rates, _sampled(system.domain, result.old_rates)))
        kept.extend([result.rates] * is_dense)
        return result.rates

    samples, kept = (
        [sample(first_rates, first_old_rates)],
        [first_rates.clone()] if is_dense else [],
    )
    increment = scheme.increment_(rates, start, first_rates, step)
    end = system.chart.advanced(start[:size], increment[:size], step)
    carried = start[size:] + increment[size:]
    return _Stages(end, carried, scheme.sums(samples), kept, solves, gauge_solves)


_repeated_stages = repeated(_stages)


def integrate(
    first: FirstStage, interval: Interval, slope: LaterSlope, carried: Tensor | None = None
) -> tuple[Outcome, Tensor]:
    """Take the scheme's step, with any `carried` fields beside the state. Return those as well.

    Where no stage has a solve, `slope` must be the same function in every step.
    """
    system, members, scheme = first.system, first.members, interval.scheme
    size, (rates, report, _, old) = system.layout.size, first.slope
    start = first.packed if carried is None else torch.cat([first.packed, carried])
    step, added = to_device(interval.size, start).view(-1, 1, 1, 1), None
    if system.wall_store and old is not None:
        added = system.domain.sample(rates[: len(old)].detach()) - old
    stage = Stage(system, first.packed, members, first.times)
    stages = (_stages if report else _repeated_stages)(
        slope, scheme, stage, rates, old, start, step, interval.is_controlled, interval.is_dense
    )
    kept = stages.slopes

    def further(node: float, at: Tensor) -> Tensor:
        stage = Stage(system, at[:size], members, first.times + node * interval.size)
        return slope(0, stage, at[size:]).rates

    dense = cache(lambda: scheme.dense_output(further, start, kept, step))

    def between(shares: Array) -> tuple[Stage, Tensor]:
        change = dense()(share := to_device(shares, start).view(-1, 1, 1, 1))
        packed = system.chart.advanced(first.packed, change[:size], share * step)
        stage = Stage(system, packed, members, first.times + shares * interval.size)
        return stage, start[size:] + change[size:]

    outcome = Outcome(
        end=Stage(system, stages.end, members, interval.end),
        solves=[each for each in (report, *stages.solves) if each],
        gauge_solves=[*first.gauge_solves, *stages.gauge_solves],
        slopes=stages.sums,
        added=added,
        between=between if interval.is_dense else None,
    )
    return outcome, stages.carried


METHODS: Registry[type[Method]] = Registry("method", __package__)
