"""Restarted GMRES on a batch of independent systems.

It departs from the textbook (Saad and Schultz, 1986) as follows.

- Each member has its own count and status. One that is done is masked and keeps its solution.
- Success is judged on b - A x, recomputed after each cycle, never on the recurrence's estimate.
- Every threshold is relative, so right-hand sides of any size behave alike.
- A first guess or a cycle that makes the residual worse is discarded.
- The small least-squares problems live on the host. Fetching an iteration's Hessenberg column is
  its only synchronisation.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device, to_host

LinearMap = Callable[[Tensor], Tensor]

CONVERGED, OUT_OF_ITERATIONS, STAGNATED, NOT_FINITE = range(4)
STATUS_NAMES = ("converged", "out of iterations", "stagnated", "not finite")

_LEAST_PROGRESS = 1e-4
"""A cycle that lowers the residual by a smaller fraction has stagnated."""


class Solution(NamedTuple):
    """What `solve` returns: the vectors on the device and each member's statistics on the host."""

    x: Tensor
    remainder: Tensor  # b - A x
    status: NDArray[np.int64]
    iterations: NDArray[np.int64]
    residual: Array
    b_norm: Array


def solve(
    operator: LinearMap,
    b: Tensor,
    x0: Tensor | None,
    tolerance: float | Array,
    restart: int,
    max_iterations: int,
    preconditioner: LinearMap | None = None,
    tries_richardson: bool = False,
) -> Solution:
    """Run GMRES on vectors (member, size), without checking the arguments or stopping autograd.

    If it `tries_richardson`, x0 is b. The first residual then shows how near the operator is to the
    identity, and where adding that residual to x should do, this is tried at half a cycle's cost.
    """
    x = torch.zeros_like(b) if x0 is None else x0
    r = b if x0 is None else b - operator(x0)
    b_norm, r_norm = _lengths(b, r)
    useless = ~(r_norm <= b_norm)
    if useless.any():
        x, r = _choose(useless, torch.zeros_like(b), x), _choose(useless, b, r)
        r_norm = np.where(useless, b_norm, r_norm)

    target = tolerance * b_norm
    status = np.where(np.isfinite(b_norm), CONVERGED, NOT_FINITE)
    iterations = np.zeros(len(b), dtype=np.int64)

    def tried(trial_x: Tensor, is_active: NDArray[np.bool_]) -> Array:
        """Keep the trial of each member whose residual it lowers, and return its norms."""
        nonlocal x, r, r_norm
        trial_r = b - operator(trial_x)
        (trial_norm,) = _lengths(trial_r)
        # A member that is done took a step of zero, so it may keep the trial as well.
        accepted = np.where(is_active, trial_norm < r_norm, trial_norm <= r_norm)
        x, r = _choose(accepted, trial_x, x), _choose(accepted, trial_r, r)
        r_norm = np.where(accepted, trial_norm, r_norm)
        return np.asarray(trial_norm)

    if tries_richardson and (near := (r_norm > target) & (r_norm**2 < target * b_norm)).any():
        iterations += near
        tried(_choose(near, x + r, x), near)
    active = r_norm > target
    precondition = preconditioner or (lambda vector: vector)
    while active.any():
        allowed = np.where(active, np.minimum(restart, max_iterations - iterations), 0)
        step, taken, finite = _cycle(
            lambda vector: operator(precondition(vector)), r, r_norm, target, allowed
        )
        iterations += taken
        wanted = (1 - _LEAST_PROGRESS) * r_norm
        trial_norm = tried(x + precondition(step), active)
        active &= r_norm > target
        if not active.any():
            break
        for code, met in (
            (NOT_FINITE, ~(finite & np.isfinite(trial_norm))),
            (OUT_OF_ITERATIONS, iterations >= max_iterations),
            (STAGNATED, ~(trial_norm < wanted)),
        ):
            status[active & met] = code
            active &= ~met
    return Solution(x, r, status, iterations, r_norm / np.where(b_norm == 0, 1, b_norm), b_norm)


_limits = cache(torch.finfo)


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)


def _lengths(*batches: Tensor) -> Array:
    """Return each batch's norms, measured again on a scaled copy if squares under- or overflow."""
    lengths = to_host(torch.stack([*map(_norm, batches)]) if batches[1:] else _norm(*batches))
    lengths, limits = lengths.reshape(len(batches), -1), _limits(batches[0].dtype)
    least = limits.tiny**0.5 / limits.eps
    if not least < lengths.min(initial=1) <= lengths.max(initial=1) < np.inf:
        unsafe = ~((lengths > least) & (lengths < np.inf))
        stacked = torch.stack(batches)
        unit = stacked.abs().amax(dim=2, keepdim=True).clamp_min(limits.tiny)
        scaled = torch.linalg.vector_norm(stacked / unit, dim=2) * unit[:, :, 0]
        lengths = np.where(unsafe, to_host(scaled), lengths)
    return lengths


def _choose(mask: NDArray[np.bool_], chosen: Tensor, other: Tensor) -> Tensor:
    if mask.all():
        return chosen
    return torch.where(to_device(mask[:, None], chosen, torch.bool), chosen, other)


def _normalise(vectors: Tensor, norms: Array, live: NDArray[np.bool_]) -> Tensor:
    """Scale the live members to unit length, and zero the others, which may hold NaN."""
    scaled = vectors / to_device(norms[:, None], vectors)
    return scaled if live.all() else _choose(live, scaled, torch.zeros_like(scaled))


def _cycle(
    operator: LinearMap, r: Tensor, r_norm: Array, target: Array, allowed: NDArray[np.int64]
) -> tuple[Tensor, NDArray[np.int64], NDArray[np.bool_]]:
    """Minimise |r - A step| over a Krylov space. Return the step, the counts and who is finite.

    The host's arrays have the member last.
    """
    round_off, live = 10 * _limits(r.dtype).eps, allowed > 0
    taken, finite = np.zeros(len(r), dtype=np.int64), np.ones(len(r), dtype=bool)
    # The Hessenberg matrix is kept as Givens rotations and the columns of a triangle.
    rotations: list[tuple[Array, Array]] = []
    triangle: list[Array] = []
    projected: list[Array] = []
    basis: list[Tensor] = []
    vector, length, operator_size = r, r_norm, np.zeros(len(r))
    residual = np.where(live, r_norm, 0)
    while live.any():
        basis.append(_normalise(vector, length, live))
        vector, overlaps = operator(basis[-1]), []
        for earlier in basis:
            overlaps.append(torch.linalg.vecdot(earlier, vector))
            vector = torch.addcmul(vector, earlier, overlaps[-1].unsqueeze(1), value=-1)
        column = to_host(torch.stack([*overlaps, _norm(vector)]))
        taken += live
        if not np.isfinite(size := np.abs(column).max(axis=0)).all():
            finite &= ~live | np.isfinite(size)
            live &= finite
            column[:, ~live] = size[~live] = 0
        length, operator_size = column[-1], np.maximum(operator_size, size)
        for i, (cosine, sine) in enumerate(rotations):
            upper, lower = column[i], column[i + 1]
            column[i], column[i + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
        pivot, negligible = np.hypot(column[-2], length), round_off * operator_size
        live &= pivot > negligible  # Else A is singular on this space.
        pivot = np.where(live, pivot, np.inf)  # So that the others' weights are zero.
        cosine, sine = column[-2] / pivot, length / pivot
        column[-2] = pivot
        rotations.append((cosine, sine))
        triangle.append(column)
        projected.append(cosine * residual)
        residual = -sine * residual
        live &= (np.abs(residual) > target) & (length > negligible) & (taken < allowed)

    weights = np.array(projected)
    for j in reversed(range(len(basis))):
        weights[j] /= triangle[j][j]
        weights[:j] -= triangle[j][:j] * weights[j]
    first, *others = zip(basis, to_device(weights[:, :, None], r).unbind(), strict=True)
    step = torch.mul(*first)
    for term in others:
        step.addcmul_(*term)
    return step, taken, finite
