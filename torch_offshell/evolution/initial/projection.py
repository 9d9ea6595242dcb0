"""Newton's method towards the constraint surface, along the directions of the correction."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.evolution.initial import solvability
from torch_offshell.evolution.initial.inspection import constraint_norms
from torch_offshell.evolution.initial.solvability import Shortfall
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.domain.domain import l2_norm, mean
from torch_offshell.numerics.kernels.kernel import compiling
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.relativity.correction.newton import Mask, Newton
from torch_offshell.relativity.correction.solver import Options, elliptic_solver
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.slices.checks import is_positive_definite
from torch_offshell.relativity.slices.slice import (
    Slice,
    each_member,
    origin_of,
    space_of,
    unchecked_slice,
)
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack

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
        reason: For each member whose constraints are not met, why not. It is otherwise empty.
    """

    slice: Slice
    l2_h: Tensor
    l2_m: Tensor
    obstruction: Tensor
    truncation: Tensor
    moved_g: Tensor
    moved_K: Tensor
    history: tuple[tuple[tuple[float, float], ...], ...]
    reason: tuple[str, ...] = ()


def project(
    data: Slice,
    *,
    filter: int = 0,
    gradients: bool = False,
    remove_momentum: bool = False,
    matter: bool = False,
) -> Projection:
    """Move each member onto the constraint surface, as far as the grid and the geometry allow.

    The matter's fields stay as they are. With matter a flat guess will do: the mean of K is found
    first, with the sign that it has, or expanding if it has none.

    `filter` is the number of highest frequencies that the change leaves alone. With `gradients`,
    the new slice can be differentiated with respect to the data. With `remove_momentum`, the
    matter is set moving at the uniform velocity that leaves it no net momentum. With `matter`,
    the geometry stays instead, and the fluid gets the density and the velocity that it needs.
    """
    with compiling("auto"):
        return solve_members(data, filter, remove_momentum, matter, gradients)[0]


def solve_members(
    data: Slice, filter: int, remove_momentum: bool, matter: bool, gradients: bool = False
) -> tuple[Projection, list[bool]]:
    """Do `project`, and say which members are so far from a solution that they cannot evolve."""
    if matter and "w" not in data.matter.values:
        raise InputError('project = "matter" needs a fluid. Give its w.')
    if remove_momentum and data.space != "torus":
        raise InputError("remove_momentum needs the space torus. A wall can balance any momentum.")
    remaining, histories, states, reasons, failed = [], [], [], [], []
    with torch.set_grad_enabled(gradients):
        for first in each_member(data, filter):
            stage, history, (reason, has_failed) = (
                solvability.by_the_fluid(first) if matter else _solve(first, remove_momentum)
            )
            failed.append(has_failed)
            remaining.append(_what_remains(first, stage))
            histories.append(tuple(history))
            states.append(stage.packed)
            reasons.append(reason)
        arrays = (
            State(stage.system.layout, torch.cat(states, dim=1))
            .arranged(data.matter.slice_layout())
            .to_arrays()
        )
        arrays |= {"alpha": data.alpha.clone(), "beta": data.beta.clone()}
    l2_h, l2_m, obstruction, truncation, moved_g, moved_K = torch.cat(remaining, dim=1)
    projected = unchecked_slice(arrays, space_of(data), data.matter, origin_of(data))
    moved = moved_g, moved_K
    return Projection(
        projected, l2_h, l2_m, obstruction, truncation, *moved, tuple(histories), tuple(reasons)
    ), failed


@torch.no_grad()
def _what_remains(first: Stage, stage: Stage) -> Tensor:
    C, band = stage.domain.counted(stage.constraints), stage.system.band
    moved = (stage.curvature.fields - first.curvature.fields).abs().view(2, -1).amax(1, True)
    parts = [torch.linalg.vector_norm(mean(C), dim=0), l2_norm(C - band.filter(C))]
    return torch.cat([constraint_norms(C), torch.stack(parts), moved])


def _norms(stage: Stage) -> tuple[float, float]:
    l2_h, l2_m = constraint_norms(stage.domain.counted(stage.constraints))[:, 0].tolist()
    return l2_h, l2_m


def _solve(
    stage: Stage, removes_momentum: bool
) -> tuple[Stage, list[tuple[float, float]], Shortfall]:
    """Return one member's solution, the history of its norms, and what is not met."""
    first, newton = stage, _OntoSurface(stage, removes_momentum)
    if stage.system.kinds:
        stage = newton.at_rest(stage)
        if reason := solvability.before_newton(stage):
            return stage, newton.history, Shortfall(reason, True)
        stage = solvability.with_mean_expansion(stage)
    stage, _ = newton.run(stage, newton.weighed_anew(stage), np.zeros(1), np.ones(1, dtype=bool))
    return stage, newton.history, solvability.after_newton(stage, first)


class _OntoSurface(Newton):
    """Damped steps, each with its own exact operator. `history` has the norms after each."""

    most_steps, halvings, least_gain, slowest = 30, 7, 0.3, 1.0

    def __init__(self, first: Stage, removes_momentum: bool) -> None:
        self.history, self._has_matter = [_norms(first)], bool(first.system.kinds)
        self._first_k_squared = first.lowest_k_squared
        self.at_rest = solvability.without_net_momentum if removes_momentum else lambda stage: stage
        if first.domain.kind == "ball":
            self.at_rest = partial(solvability.scaled_at_infinity, first=first)

    def step(self, stage: Stage, active: Mask, distance: Array) -> Tensor:
        # A vacuum's modes are left to Φ, as in the paper.
        solver = elliptic_solver(stage, Options(shares_every_mode=self._has_matter, is_exact=True))
        change = solver.solve(None, solver.restricted(-stage.constraints), _SOLVER).rates
        return stage.system.band.filter(change)

    def weighed_anew(self, stage: Stage) -> Array:
        """Return the distance. A change of K_ab does k0 times as much to M_a, and K times to H."""
        self._weight = (1 + stage.mean_K.square().item() / stage.lowest_k_squared.item()) ** 0.5
        return self.distance(stage)

    def distance(self, stage: Stage) -> Array:
        H, M = solvability.removable(stage, keeps_mean=not self._has_matter)
        is_slice = is_positive_definite(unpack(stage.curvature.g)).all()
        distance = torch.hypot(l2_norm(H), self._weight * l2_norm(M))
        if not self._has_matter:  # To inflate a vacuum lowers every curvature, and solves nothing.
            distance = distance * (self._first_k_squared / stage.lowest_k_squared).clamp_min(1)
        return to_host(distance.where(is_slice, torch.nan))

    def taken(self, stage: Stage, distance: Array) -> tuple[Stage, Array]:
        self.history.append(_norms(stage := self.at_rest(stage)))
        return stage, self.weighed_anew(stage)
