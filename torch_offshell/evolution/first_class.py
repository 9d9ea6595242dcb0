"""The paper's general construction, for any first-class theory."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.evolution.batch import Batch, Indices, Table
from torch_offshell.evolution.dynamics import Attempt, Ending, Verdict
from torch_offshell.evolution.loop import advance
from torch_offshell.evolution.schedule import report_times
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.schemes.rk4 import RK4
from torch_offshell.numerics.solvers import gmres
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.relativity.part import FINISHED, RUNNING, UNSOLVED, UNSTABLE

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


class _Instant(NamedTuple):
    packed: Tensor
    members: Indices


class _Stepped(NamedTuple):
    end: _Instant
    solves: list[SolveReport]


class _Dynamics:
    """A theory as the time loop sees it: `dynamics.py` describes the methods.

    The user's functions see the whole ensemble, so a member that has ended stays in it with its
    first fields. Its infinite round-off makes any solution good enough, which costs no iteration.
    """

    columns = ()

    def __init__(self, theory: Theory, fields: Tensor, times: Array, max_iterations: int) -> None:
        self._theory, self._first, self.times = theory, fields, times
        self._max_iterations, self._guesses = max_iterations, chain(len(RK4.nodes))

    def working(self) -> AbstractContextManager[object]:
        return torch.no_grad()

    def cleaned(self, state: Tensor) -> Tensor:
        return state

    def instant(self, state: Tensor, members: Indices, t: Array, memory: Table) -> _Instant:
        return _Instant(state, members)

    def measure(self, instant: _Instant, probe: bool, report: bool) -> Table:
        finite = to_host(instant.packed[0].flatten(1).isfinite().all(1))
        return {"pace": np.zeros(len(finite)), "finite": finite}

    def greet(self, first: Table, instant: object, given: Tensor) -> Verdict:
        return Verdict({}, {})

    def guesses(self) -> list[Extrapolator]:
        return []  # Ours are of the whole ensemble, so the loop must not thin them out.

    def respace(self, guesses: list[Extrapolator], ratios: Array) -> None:
        return  # Only the last step differs.

    def open(self, instant: _Instant, guesses: list[Extrapolator]) -> _Instant:
        return instant

    def step(self, opening: _Instant, size: Array, end: Array, guesses: object) -> _Stepped:
        members, solves = opening.members, []
        index = to_device(members, self._first, torch.int64)
        state = self._first.index_copy(0, index, opening.packed[0])
        round_off = np.full(len(state), np.inf)
        round_off[members] = self._theory.round_off(state, self.times[1])[members]

        def rates(stage: int, at: Tensor) -> Tensor:
            result, solution = self._theory.rates(
                at, round_off, self._guesses[stage], self._max_iterations
            )
            status, iterations = solution.status[members], solution.iterations[members]
            solves.append(SolveReport(status, iterations, solution.residual[members]))
            return result

        increment = RK4.increment_(rates, state, rates(0, state), to_device(size[0], state))
        return _Stepped(_Instant((state + increment)[None, index], members), solves)

    def judge(self, attempt: Attempt) -> Verdict:
        status = np.where(attempt.after["finite"], RUNNING, UNSTABLE)
        for report in reversed(attempt.stepped.solves):  # The first failure is the cause.
            status[report.status != gmres.CONVERGED] = UNSOLVED
            status[report.status == gmres.NOT_FINITE] = UNSTABLE
        return Verdict(
            {i: Ending(s, "") for i, s in enumerate(status.tolist()) if s != RUNNING}, {}
        )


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
    dynamics = _Dynamics(theory, fields.contiguous(), times, max_iterations)
    batch = Batch.start(np.arange(len(fields)), fields[None])
    for stop in (0, len(times) - 1):
        batch, _ = advance(dynamics, batch, stop)
    return batch.state[0], tuple(FINISHED if s == RUNNING else s for s in batch.status)
