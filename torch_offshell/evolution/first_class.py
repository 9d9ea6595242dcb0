"""The paper's general construction, its equations (1) to (5), for any first-class theory."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.evolution.control.schedule import report_times
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.schemes.rk4 import RK4
from torch_offshell.numerics.solvers import gmres
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.relativity.parts import FINISHED, RUNNING, UNSOLVED, UNSTABLE

Function = Callable[[Tensor], Tensor]
Pair = Callable[[Tensor, Tensor], Tensor]

_RESTART = 100


class Theory:
    """The user's four functions, and the correction that they define."""

    def __init__(
        self, rhs: Function, constraints: Function, directions: Pair, law: Pair, tolerance: float
    ) -> None:
        self._rhs, self._constraints, self._directions = rhs, constraints, directions
        self._law, self._tolerance = law, tolerance

    def _tangent(self, fields: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return C and DC[change], by forward-mode differentiation."""
        value, slope = torch.func.jvp(self._constraints, (fields,), (change.contiguous(),))[:2]
        return value, slope

    def round_off(self, fields: Tensor, dt: float) -> Array:
        """Estimate the round-off in each member's Λ, from the constraints' response to noise.

        Below it Λ is noise, part of which lies outside the operator's range.
        """
        signs = torch.arange(fields[0].numel(), device=fields.device).to(fields).square().sin()
        noise = (fields.abs() / dt + self._rhs(fields).abs()) * signs.view(fields.shape[1:])
        response = self._tangent(fields, noise)[1].flatten(1)
        return torch.finfo(fields.dtype).eps * to_host(torch.linalg.vector_norm(response, dim=1))

    def rates(
        self, fields: Tensor, round_off: Array, guess: Extrapolator, max_iterations: int
    ) -> tuple[Tensor, gmres.Solution]:
        """Return rhs + directions(u), where DC[directions(u)] = law - DC[rhs]."""
        old = _checked("rhs", self._rhs(fields), fields)
        C, old_rate = self._tangent(fields, old)
        source = (_checked("law", self._law(C, fields), C) - old_rate).flatten(1)

        def change(u: Tensor) -> Tensor:
            return _checked("directions", self._directions(fields, u.view(C.shape)), fields)

        size = to_host(torch.linalg.vector_norm(source, dim=1))
        solution = gmres.solve(
            lambda u: self._tangent(fields, change(u))[1].flatten(1),
            source,
            guess.predict(torch.zeros_like(source)),
            np.maximum(self._tolerance, round_off / np.where(size > 0, size, 1)),
            _RESTART,
            max_iterations,
        )
        guess.record(solution.x)
        return old + change(solution.x), solution


def _checked(name: str, result: Tensor, like: Tensor) -> Tensor:
    if getattr(result, "shape", None) != like.shape:
        raise InputError(
            f"{name} must return a tensor of the shape {tuple(like.shape)}, "
            f"but it returned {getattr(result, 'shape', type(result))}."
        )
    return result


def _step(
    theory: Theory,
    state: Tensor,
    size: float,
    round_off: Array,
    guesses: list[Extrapolator],
    limit: int,
) -> tuple[Tensor, NDArray[np.object_]]:
    """Return the state after a step of RK4, and each member's status."""
    codes = []

    def rates(stage: int, at: Tensor) -> Tensor:
        result, solution = theory.rates(at, round_off, guesses[stage], limit)
        codes.append(solution.status)
        return result

    end = state + RK4.increment_(rates, state, rates(0, state), to_device(size, state))
    status = np.where(to_host(end.flatten(1).isfinite().all(1)), RUNNING, UNSTABLE).astype(object)
    for code in reversed(codes):  # The first failure is the cause.
        status[code != gmres.CONVERGED] = UNSOLVED
        status[code == gmres.NOT_FINITE] = UNSTABLE
    return end, status


@torch.no_grad()
def evolve_system(
    fields: Tensor,
    rhs: Function,
    constraints: Function,
    directions: Pair,
    law: Pair,
    *,
    t_end: float,
    dt: float,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
) -> tuple[Tensor, tuple[str, ...]]:
    """Evolve any constrained system so that its constraints follow a law.

    Args:
        fields: ψ at t = 0, a real tensor whose first dimension is the member.
        rhs: `rhs(ψ)` is the unmodified ∂t ψ.
        constraints: `constraints(ψ)` is C, with the member first. PyTorch must be able to
            differentiate it in forward mode.
        directions: `directions(ψ, u)` is the change of ∂t ψ that an unknown u makes. It is linear
            in u, which is shaped like C.
        law: `law(C, ψ)` is the ∂t C to impose.
        t_end: How long to evolve.
        dt: The RK4 step. The last one is shortened to land on `t_end`.
        tolerance: The relative residual of each solve, or round-off if that is larger.
        max_iterations: The most GMRES iterations in a solve.

    Returns:
        Each member's last good fields, and its status: `finished`, `unsolved` or `unstable`.
    """
    if not isinstance(fields, Tensor) or fields.ndim < 2 or not fields.is_floating_point():
        raise InputError("fields must be a real floating-point tensor of the shape (member, ...).")
    require_positive("tolerance", tolerance)
    require_positive("max_iterations", max_iterations)
    times = report_times(dt, t_end)
    C = constraints(fields)
    if not isinstance(C, Tensor) or C.ndim < 2 or len(C) != len(fields):
        raise InputError(f"constraints must return a tensor of the shape ({len(fields)}, ...).")
    theory = Theory(rhs, constraints, directions, law, tolerance)
    state, guesses = fields.contiguous(), chain(len(RK4.nodes))
    status = np.full(len(fields), RUNNING, dtype=object)
    for size in np.diff(times).tolist():
        # The functions see the whole ensemble. A member that has ended stays in it, with an
        # infinite round-off that makes any solution good enough.
        round_off = np.where(status == RUNNING, theory.round_off(state, times[1]), np.inf)
        with np.errstate(all="ignore"):
            end, found = _step(theory, state, size, round_off, guesses, max_iterations)
        status = np.where(status == RUNNING, found, status)
        if not (status == RUNNING).any():
            break
        running = to_device(status == RUNNING, state, torch.bool)
        state = end.where(running.view(-1, *[1] * (state.ndim - 1)), state)
    return state.clone(), tuple(FINISHED if each == RUNNING else each for each in status)
