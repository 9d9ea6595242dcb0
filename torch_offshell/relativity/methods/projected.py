"""A free step, and then Newton's method onto the constraints that the law prescribes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.solvers.implicit import Guess, SolveReport
from torch_offshell.numerics.spectral.grid import SPACE
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.methods.free import Free
from torch_offshell.relativity.methods.method import (
    METHODS,
    Method,
    Opening,
    Outcome,
    Stride,
    integrate,
)
from torch_offshell.relativity.stage import Stage

_MOST_STEPS = 6
_GOAL = 10
"""Newton's method ends within this many tolerances of the target, relative to the target."""

_BESIDE_TRUNCATION = 1e-3
"""Nor does it go below this share of the violation that is outside the band."""

_LEAST_REDUCTION, _FORCING = 0.3, 1e-3


class Projected(Free):
    """The law is integrated through the step, from its first constraints, to give a target."""

    imposes_law = True
    compiling_saves = (0.004, 0.7e-6)
    when_unstable = Method.when_unstable

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step, and keep the constraints with their rate, unless the law has a solution."""
        opening, law, C = super().open(stage, ()), stage.system.law, stage.constraints
        return opening._replace(
            constraints=C if law.solution else torch.cat([C, law.rates(C, stage)])
        )

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        law, start, first = opening.system.law, opening.packed, opening.slope.rates
        assert opening.constraints is not None, "It comes from `open`."
        C, rate = opening.constraints[:4], opening.constraints[4:]

        def rates(index: int, stage: Stage, target: Tensor) -> Tensor:
            free = self.slope(stage).rates
            return free if law.solution else torch.cat([free, law.rates(target, stage)])

        if not law.solution:
            start, first = torch.cat([start, C]), torch.cat([first, rate])
        outcome, target = integrate(opening, stride, rates, start, first)
        if law.solution:
            target = law.evolved(C, outcome.end, stride.size)
        end, report = _project(outcome.end, target, stride.size)
        return outcome._replace(end=end, solves=[report])


def _project(stage: Stage, target: Tensor, size: Array) -> tuple[Stage, SolveReport]:
    """Move g_ab and K_ab until the constraints are on the target, within the band.

    Every step uses the first one's operator. The report counts them all as one solve.
    """
    system, band = stage.system, stage.system.band
    correction, is_tracked = Correction.shared(stage, band), stage.stored.packed.requires_grad
    nothing = torch.zeros_like(stage.curvature.fields)
    miss = target - stage.constraints
    miss_hat = band.analyse(miss)
    first, goal = _first_distance_and_goal(correction, stage, miss, miss_hat, target)
    distance, active, total = first, ~(first <= goal), None
    for count in range(_MOST_STEPS):
        # A derivative needs its steps even where the value is on the target already.
        if count and not (active.any() or (is_tracked and count < 3)):
            break
        forcing = np.clip(0.5 * goal / np.where(distance > 0, distance, 1), _FORCING, 0.3)
        solver = replace(
            system.solver, forcing=None if is_tracked else np.where(active, forcing, 1)
        )
        change, report, unmet = correction.solve(nothing, miss_hat, solver)
        total = report if total is None else total.followed_by(report)
        if not count:  # What the uniform unknowns cannot supply is not asked for again.
            target = torch.cat([target[:1] - unmet.view(-1, 1, 1, 1), target[1:]])
        change = band.filter(change)
        trial = stage.with_geometry(stage.curvature.fields + change)
        trial_hat = band.analyse(target - trial.constraints)
        trial_hat[:, 1:, 0] = 0
        new = to_host(correction.length(trial_hat))
        if (kept := active & (new < distance)).all():
            stage, miss_hat = trial, trial_hat
        elif kept.any() or is_tracked:
            dropped = to_device(~kept, change, torch.bool).view(-1, 1, 1, 1)
            change = (
                change - change.detach().masked_fill(~dropped, 0)
                if is_tracked
                else change.masked_fill(dropped, 0)
            )
            stage = stage.with_geometry(stage.curvature.fields + change)
            miss_hat = band.analyse(target - stage.constraints)
            miss_hat[:, 1:, 0] = 0
        active = kept & (new > goal) & (new < _LEAST_REDUCTION * distance)
        distance = np.where(kept, new, distance)
    assert total is not None and total.obstruction is not None, "The first step is always tried."
    return stage, total._replace(
        residual=distance / np.where(first > 0, first, 1),
        obstruction=total.obstruction / to_device(size, target),
    )


def _first_distance_and_goal(
    correction: Correction, stage: Stage, miss: Tensor, miss_hat: Tensor, target: Tensor
) -> tuple[Array, Array]:
    scales = correction.unknowns.row_scales[:, :, 0].T

    def length(fields: Tensor) -> Tensor:
        each = torch.linalg.vector_norm(fields, dim=SPACE) * scales
        return torch.linalg.vector_norm(each, dim=0) / stage.grid.points**0.5

    first, whole, aim = to_host(
        torch.stack([correction.length(miss_hat), length(miss), length(target)])
    )
    outside = np.sqrt(np.maximum(whole**2 - first**2, 0))
    return first, np.maximum(
        _GOAL * stage.system.solver.tolerance * aim, _BESIDE_TRUNCATION * outside
    )


METHODS.add("projected", Projected())
