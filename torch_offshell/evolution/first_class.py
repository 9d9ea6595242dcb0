"""The paper's general construction, for any first-class theory."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.evolution.schedule import report_times
from torch_offshell.numerics import gmres
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.extrapolation import Extrapolator, chain
from torch_offshell.numerics.runge_kutta import NODES, rk4_increment

Function = Callable[[Tensor], Tensor]
Pair = Callable[[Tensor, Tensor], Tensor]

_RESTART = 100


class System:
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
        demand = (_checked("law", self._law(C, fields), C) - old_rate).flatten(1)

        def change(u: Tensor) -> Tensor:
            return _checked("directions", self._directions(fields, u.view(C.shape)), fields)

        size = to_host(torch.linalg.vector_norm(demand, dim=1))
        solution = gmres.solve(
            lambda u: self._tangent(fields, change(u))[1].flatten(1),
            demand,
            guess.predict(torch.zeros_like(demand)),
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
    system = System(rhs, constraints, directions, law, tolerance)
    guesses = chain(len(NODES))
    status = np.full(len(fields), "finished")
    state = fields.contiguous()

    def rates(stage: int, at: Tensor) -> Tensor:
        result, solution = system.rates(at, round_off, guesses[stage], max_iterations)
        failed = ~np.isin(solution.status, (gmres.CONVERGED, gmres.NOT_FINITE))
        status[(status == "finished") & failed] = "unsolved"
        status[(status == "finished") & (solution.status == gmres.NOT_FINITE)] = "unstable"
        return result

    for step in np.diff(times):
        # The user's functions see the whole batch, so a member that has ended stays in it. Its
        # infinite round-off makes any solution good enough, which costs no iteration.
        round_off = np.where(status == "finished", system.round_off(state, dt), np.inf)
        new = state + rk4_increment(rates, state, to_device(step, state))
        status[(status == "finished") & (to_host(new.flatten(1).isfinite().all(1)) == 0)] = (
            "unstable"
        )
        going = to_device(status == "finished", state, torch.bool)
        state = torch.where(going.view(-1, *[1] * (state.ndim - 1)), new, state)
        if (status != "finished").all():
            break
    return state, tuple(status.tolist())
