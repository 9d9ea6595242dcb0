"""A free step, and then Newton's method onto the constraints that the law prescribes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.kernels.sums import length
from torch_offshell.numerics.round_off import IN_DERIVATIVE
from torch_offshell.numerics.solvers.implicit import Guess, SolveReport
from torch_offshell.relativity.correction.newton import Mask, Newton
from torch_offshell.relativity.correction.solver import EllipticSolver, Options, elliptic_solver
from torch_offshell.relativity.methods.free import Free
from torch_offshell.relativity.methods.method import (
    METHODS,
    FirstStage,
    Interval,
    Outcome,
    Slope,
    integrate,
)
from torch_offshell.relativity.rates import all_rates
from torch_offshell.relativity.stage import Stage

_FORCING = 1e3
"""A step's linear solve need not be better than this many tolerances."""
_GOAL = 10
"""It ends within this many tolerances of the target, relative to the target."""
_OF_CHANGE, _ALWAYS_ALLOWED = 0.2, 1e-4
"""A miss is the next step's start, so a loose tolerance could let the violation creep up. It must
be within a share of the law's change in the step, a tiny share of the target, or round-off."""
_BESIDE_TRUNCATION = 1e-3
"""Nor does it go below this share of the violation outside the band, unless `_FORCING` is less."""


class Projected(Free):
    """The law is integrated through the step, from its first constraints, to give a target."""

    imposes_law = True

    def first_stage(self, stage: Stage, guesses: Sequence[Guess]) -> FirstStage:
        """Begin a step, and keep the constraints."""
        rates, constraints = self._at_start(stage)
        return FirstStage.of(stage, Slope(rates, None, constraints))

    @repeated
    def _at_start(self, stage: Stage) -> tuple[Tensor, Tensor]:
        constraints = stage.constraints
        return self._with_target(stage, constraints), constraints

    def _with_target(self, stage: Stage, target: Tensor) -> Tensor:
        """Return York's rates, and those of the target. A law that has a solution needs none."""
        free = all_rates(stage, self.law)
        return free if self.law.solution else torch.cat([free, self.law.rates(target, stage)])

    _later_rates = repeated(_with_target)

    def _later_slope(self, index: int, stage: Stage, carried: Tensor) -> Slope:
        return Slope(self._later_rates(stage, carried))

    def step(self, first: FirstStage, interval: Interval, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        start, is_solved = first.slope.reuse, bool(self.law.solution)

        def projected(stage: Stage, target: Tensor, size: Array) -> tuple[Stage, SolveReport]:
            target = self.law.evolved(start, stage, size) if is_solved else target
            return _OntoTarget(stage, start, target, self.options).solved(size)

        def between(shares: Array) -> tuple[Stage, Tensor]:
            assert free, "The step is dense."
            stage, target = free(shares)
            return projected(stage, target, shares * interval.size)[0], target

        outcome, target = integrate(
            first, interval, self._later_slope, None if is_solved else start
        )
        (end, report), free = projected(outcome.end, target, interval.size), outcome.between
        added = None
        if first.system.wall_store:
            change = end.domain.sample(
                end.curvature.fields.detach() - outcome.end.curvature.fields.detach()
            )
            added = change / to_device(interval.size, change).view(-1, 1)
        return outcome._replace(
            end=end, solves=[report], added=added, between=between if free else None
        )


@repeated
def _linearised(
    stage: Stage, start: Tensor, target: Tensor, options: Options
) -> tuple[EllipticSolver, Tensor, Tensor]:
    """Return the solver, the miss, and the sizes that `_goal` needs."""
    solver, noise = elliptic_solver(stage, options), IN_DERIVATIVE * stage.top_k_squared
    restricted = solver.restricted(miss := target - stage.constraints)
    norms = [length(stage.domain.counted(f).flatten(2)) for f in (miss, target, target - start)]
    scales = solver.row_scales[:, :, 0].T / stage.domain.points**0.5
    lengths = length((torch.stack(norms) * scales).mT)
    sizes = [solver.length(restricted), *lengths, noise]
    return solver, restricted, torch.stack(sizes)


@repeated
def _miss(solver: EllipticSolver, stage: Stage, target: Tensor) -> tuple[Tensor, Tensor]:
    restricted = solver.restricted(target - stage.constraints)
    return restricted, solver.length(restricted)


def _goal(
    tolerance: float, distance: Array, whole: Array, aim: Array, changed: Array, noise: Array
) -> Array:
    harmless = np.maximum(np.maximum(_OF_CHANGE * changed, _ALWAYS_ALLOWED * aim), noise)
    goal = np.minimum(_GOAL * tolerance * aim, harmless)
    outside = np.sqrt(np.maximum(whole**2 - distance**2, 0))
    share = min(_BESIDE_TRUNCATION, _FORCING * tolerance)
    return np.asarray(np.maximum(goal, share * outside))


class _OntoTarget(Newton):
    """From the end of a free step, whose constraints began at `start`. One operator serves."""

    most_steps, halvings, least_gain, slowest = 6, 0, 0.0, 0.3

    def __init__(self, stage: Stage, start: Tensor, target: Tensor, options: Options) -> None:
        self._solver, self._miss, sizes = _linearised(stage, start, target, options)
        self._first, *others = to_host(sizes)
        self._stage, self._target, self._is_repeat = stage, target, False
        goal = _goal(stage.system.solver.tolerance, self._first, *others)
        # A miss within round-off still gets a step, since the law's change may be as small.
        self._is_off, self._goal = self._first > goal, np.maximum(goal, others[-1])
        counts = np.zeros(stage.count, dtype=np.int64)
        self._total = SolveReport(counts, counts, self._first, torch.zeros_like(sizes[0]))

    def solved(self, duration: Array) -> tuple[Stage, SolveReport]:
        """Return the stage, and one report of all solves with the obstruction as a rate."""
        first = self._first
        stage, distance = self.run(self._stage, first, self._goal, self._is_off)
        assert self._total.obstruction is not None, "It began as zero."
        obstruction = self._total.obstruction / to_device(duration, self._miss)
        residual = distance / np.where(first > 0, first, 1)
        return stage, self._total._replace(residual=residual, obstruction=obstruction)

    def step(self, stage: Stage, active: Mask, distance: Array) -> Tensor:
        gmres = stage.system.solver
        if not stage.stored.packed.requires_grad:
            wanted = 0.5 * self._goal / np.where(active, distance, 1)
            forcing = np.minimum(np.maximum(wanted, _FORCING * gmres.tolerance), 0.2)
            gmres = replace(gmres, forcing=np.where(active, forcing, 1))
        change, report, unmet = self._solver.solve(None, self._miss, gmres, None, self._is_repeat)
        self._total = self._total.followed_by(report, active)
        if not self._is_repeat and report.obstruction is not None:
            # What is unmet is not asked for again.
            self._target = torch.cat([self._target[:1] - unmet.view(-1, 1, 1, 1), self._target[1:]])
            self._total = self._total._replace(obstruction=report.obstruction)
        self._is_repeat = True
        return stage.system.chart.filtered(change)

    def distance(self, stage: Stage) -> Array:
        self._miss, distance = _miss(self._solver, stage, self._target)
        return to_host(distance)


METHODS.add("projected", Projected)
