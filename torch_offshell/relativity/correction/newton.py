"""Newton's method from the end of a free step onto a target for the constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.numerics.spectral.grid import SPACE
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.correction.round_off import above_round_off, round_off
from torch_offshell.relativity.stage import Stage

_MOST_STEPS, _DIFFERENTIATED_STEPS = 6, 3
_LEAST_REDUCTION = 0.3
_FORCING = 1e3
"""A step's linear solve need not be better than this many tolerances."""

_GOAL = 10
"""It ends within this many tolerances of the target, relative to the target."""

_OF_CHANGE, _ALWAYS_ALLOWED = 0.2, 1e-4
"""A miss is the next step's start, so a loose tolerance could let the violation creep up. It must
be within a share of the law's change in the step, a tiny share of the target, or round-off."""

_BESIDE_TRUNCATION = 1e-3
"""Nor does it go below this share of the violation outside the band, unless `_FORCING` is less."""


class _Linearised(NamedTuple):
    """Where Newton's method starts.

    `sizes` has a row for the length of the miss within the band, and for those of the whole miss,
    the target and the law's change; for the round-off; and for `above_round_off`.
    """

    miss_hat: Tensor
    sizes: Tensor
    correction: Correction


def _linearised(stage: Stage, start: Tensor, target: Tensor) -> _Linearised:
    band, noise = stage.system.band, round_off(stage)
    weight = above_round_off(stage, noise).flatten()
    correction = Correction.shared(stage, band)
    miss_hat = band.analyse(miss := target - stage.constraints)
    norms = [torch.linalg.vector_norm(f, dim=SPACE) for f in (miss, target, target - start)]
    scales = correction.unknowns.row_scales[:, :, 0].T / stage.grid.points**0.5
    lengths = torch.linalg.vector_norm(torch.stack(norms) * scales, dim=1)
    sizes = torch.stack([correction.length(miss_hat), *lengths, noise, weight])
    return _Linearised(miss_hat, sizes, correction)


def _miss(stage: Stage, target: Tensor) -> Tensor:
    return stage.system.band.analyse(target - stage.constraints)


def project_onto(
    start: Tensor, target: Tensor, stage: Stage, duration: Array
) -> tuple[Stage, SolveReport]:
    """Move g_ab and K_ab until the constraints, which began at `start`, are on the target.

    Every step uses the first one's operator, and only the first drives the mean of M_a. The report
    counts them all as one solve, and gives the obstruction as a rate over the `duration`.
    """
    system, band, is_tracked = stage.system, stage.system.band, stage.stored.packed.requires_grad
    durations = to_device(duration, target)
    miss_hat, sizes, correction = stage.evaluate(_linearised, start, target)
    first, *others, weight = to_host(sizes)
    goal = _goal(system.solver.tolerance, first, *others)
    distance, active = first, (first > goal) & (weight > 0.5)
    counts = np.zeros(len(first), dtype=np.int64)
    total = SolveReport(counts, counts, first, torch.zeros_like(miss_hat[:, 0, 0]))
    for step in range(_MOST_STEPS):
        # A derivative needs its steps even where the value is on the target already.
        is_differentiated = is_tracked and step < _DIFFERENTIATED_STEPS
        if not (active.any() or is_differentiated):
            break
        forcing = np.clip(
            0.5 * goal / np.where(active, distance, 1), _FORCING * system.solver.tolerance, 0.2
        )
        solver = replace(
            system.solver, forcing=None if is_tracked else np.where(active, forcing, 1)
        )
        change, report, unmet = correction.solve(None, miss_hat, solver, None, not step)
        total = total.followed_by(report, active)
        if not step and report.obstruction is not None:  # What is unmet is not asked for again.
            target = torch.cat([target[:1] - unmet.view(-1, 1, 1, 1), target[1:]])
            total = total._replace(obstruction=report.obstruction / durations)
        change = band.filter(change)
        trial, trial_hat = _moved(stage, change, target)
        new = to_host(correction.length(trial_hat))
        if not (kept := active & (new < distance)).all():
            dropped = to_device(~kept, change, torch.bool).view(-1, 1, 1, 1)
            change = torch.where(
                dropped, change - change.detach() if is_differentiated else 0, change
            )
            trial, trial_hat = _moved(stage, change, target)
        stage, miss_hat = trial, trial_hat
        active = kept & (new > goal) & (new < _LEAST_REDUCTION * distance)
        distance = np.where(kept, new, distance)
    return stage, total._replace(residual=distance / np.where(first > 0, first, 1))


def _moved(stage: Stage, change: Tensor, target: Tensor) -> tuple[Stage, Tensor]:
    """Return the changed stage and its miss."""
    moved = stage.with_geometry(stage.curvature.fields + change)
    return moved, moved.owned(moved.evaluate(_miss, target))


def _goal(
    tolerance: float, distance: Array, whole: Array, aim: Array, changed: Array, noise: Array
) -> Array:
    harmless = np.maximum.reduce([_OF_CHANGE * changed, _ALWAYS_ALLOWED * aim, noise])
    goal = np.minimum(_GOAL * tolerance * aim, harmless)
    outside = np.sqrt(np.maximum(whole**2 - distance**2, 0))
    share = min(_BESIDE_TRUNCATION, _FORCING * tolerance)
    return np.asarray(np.maximum(goal, share * outside))
