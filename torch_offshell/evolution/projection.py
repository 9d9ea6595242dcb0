"""Newton's method towards the constraint surface, along the directions of the correction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.evolution.inspection import constraint_norms
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.numerics.spectral.grid import l2_norm, mean
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.slices.checks import is_positive_definite
from torch_offshell.relativity.slices.slice import Slice, each_member, origin_of, unchecked_slice
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack

_MAX_STEPS = 30
_HALVINGS = 8
_SOLVER = Solver(tolerance=1e-10, max_iterations=150)


@dataclass(frozen=True)
class Projection:
    """The outcome of `project`. Each tensor has an entry for each member.

    Attributes:
        slice: The projected slices. The lapse and the shift are unchanged.
        l2_h: The norm of H that remains.
        l2_m: The norm of M_a that remains.
        obstruction: The part of the remaining violation that is uniform, which no correction of
            this kind can remove near a Killing vector.
        truncation: The part that is in the modes which the filter removes. More points lower it.
        moved_g: The largest change of a component of g_ab.
        moved_K: The largest change of a component of K_ab.
        history: For each member, (L2 H, L2 M) at the start and after each Newton step.
    """

    slice: Slice
    l2_h: Tensor
    l2_m: Tensor
    obstruction: Tensor
    truncation: Tensor
    moved_g: Tensor
    moved_K: Tensor
    history: tuple[tuple[tuple[float, float], ...], ...]


@torch.no_grad()
def project(data: Slice, *, filter: int = 0) -> Projection:
    """Move each member onto the constraint surface, as far as the grid and the geometry allow.

    `filter` is the number of highest frequencies that the change leaves alone.
    """
    remaining, histories, states = [], [], []
    for first in each_member(data, filter):
        stage, history = _newton(first)
        C, band = stage.constraints, stage.system.band
        moved = (stage.curvature.fields - first.curvature.fields).abs().view(2, -1).amax(1, True)
        parts = [torch.linalg.vector_norm(mean(C), dim=0), l2_norm(C - band.filter(C))]
        remaining.append(torch.cat([constraint_norms(C), torch.stack(parts), moved]))
        histories.append(tuple(history))
        states.append(stage.packed)
    l2_h, l2_m, obstruction, truncation, moved_g, moved_K = torch.cat(remaining, dim=1)
    arrays = State(stage.system.layout, torch.cat(states, dim=1)).to_arrays()
    arrays |= {"alpha": data.alpha.clone(), "beta": data.beta.clone()}
    projected = unchecked_slice(arrays, data.box, data.matter, origin_of(data))
    return Projection(
        projected, l2_h, l2_m, obstruction, truncation, moved_g, moved_K, tuple(histories)
    )


def _newton(stage: Stage) -> tuple[Stage, list[tuple[float, float]]]:
    """Take damped Newton steps on one member until they stop paying."""
    history = []
    for _ in range(_MAX_STEPS + 1):
        l2_h, l2_m = constraint_norms(stage.constraints)[:, 0].tolist()
        history.append((l2_h, l2_m))
        if len(history) > _MAX_STEPS or (better := _improve(stage)) is None:
            break
        stage = better
    return stage, history


def _improve(stage: Stage) -> Stage | None:
    band = stage.system.band

    def violation(of: Stage) -> Tensor:
        return l2_norm(band.filter(of.constraints))

    before = violation(stage)
    correction = Correction(stage, band, regularised=True, exact=True)
    nothing = torch.zeros_like(stage.curvature.fields)
    step = band.filter(correction.apply_to(nothing, -stage.constraints, _SOLVER)[0])
    for halving in range(_HALVINGS):
        length = 0.5**halving
        trial = stage.with_geometry(stage.curvature.fields + length * step)
        positive = is_positive_definite(unpack(trial.curvature.g)).all()
        if positive and violation(trial) < (1 - 0.3 * length) * before:
            return trial
    return None
