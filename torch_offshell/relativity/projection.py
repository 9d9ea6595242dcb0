"""Newton's method towards the constraint surface, along the directions of the correction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.numerics.band import Band
from torch_offshell.numerics.grid import Grid, l2_norm, mean
from torch_offshell.numerics.implicit import Solver
from torch_offshell.relativity.correction import Correction
from torch_offshell.relativity.geometry import Curvature
from torch_offshell.relativity.inspection import constraint_norms
from torch_offshell.relativity.slices import (
    Origin,
    Slice,
    from_state,
    is_positive_definite,
    to_state,
)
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
    grid = Grid(data.n, data.box, data.g.device)
    band = Band(grid, filter)
    state = to_state(data)
    remaining, histories = [], []
    for fields in state[:12].split(1, dim=1):
        curvature, history = _newton(band, Curvature(grid, fields))
        C = curvature.constraints
        moved = (curvature.fields - fields).abs().view(2, -1).amax(1, keepdim=True)
        parts = [torch.linalg.vector_norm(mean(C), dim=0), l2_norm(C - band.filter(C))]
        remaining.append(torch.cat([constraint_norms(C), torch.stack(parts), moved]))
        histories.append(tuple(history))
        fields.copy_(curvature.fields)
    l2_h, l2_m, obstruction, truncation, moved_g, moved_K = torch.cat(remaining, dim=1)
    projected = Origin.of(data).mark(from_state(state, data.box))
    return Projection(
        projected, l2_h, l2_m, obstruction, truncation, moved_g, moved_K, tuple(histories)
    )


def _newton(band: Band, curvature: Curvature) -> tuple[Curvature, list[tuple[float, float]]]:
    """Take damped Newton steps on one member until they stop paying."""
    history = []
    for _ in range(_MAX_STEPS + 1):
        l2_h, l2_m = constraint_norms(curvature.constraints)[:, 0].tolist()
        history.append((l2_h, l2_m))
        if len(history) > _MAX_STEPS or (better := _improve(band, curvature)) is None:
            break
        curvature = better
    return curvature, history


def _improve(band: Band, curvature: Curvature) -> Curvature | None:
    def violation(of: Curvature) -> Tensor:
        return l2_norm(band.filter(of.constraints))

    before = violation(curvature)
    correction = Correction(curvature, band, regularised=True, exact=True)
    step, _ = correction.apply_to(
        torch.zeros_like(curvature.fields), -curvature.constraints, _SOLVER
    )
    step = band.filter(step)
    for halving in range(_HALVINGS):
        length = 0.5**halving
        trial = Curvature(curvature.grid, curvature.fields + length * step)
        positive = is_positive_definite(unpack(trial.fields[:6])).all()
        if positive and violation(trial) < (1 - 0.3 * length) * before:
            return trial
    return None
