"""A linear solve that is differentiated implicitly, by one solve with the transposed operator."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.numerics.solvers.gmres import CONVERGED, LinearMap, Solution, solve

_NEGLIGIBLE = 0.1
"""A guess need not be better than this fraction of the tolerance."""


@dataclass
class Replay:
    """Stands in for the extrapolator when a solve is repeated to be differentiated.

    Attributes:
        difference: x - b, as the first solve recorded it.
        adjoint: The extrapolator of the transposed solves.
    """

    difference: Tensor
    adjoint: Extrapolator


Guess = Extrapolator | Replay
"""What is known of x - b, which is small because the operator is preconditioned."""


class SolveReport(NamedTuple):
    """How a solve went, for each member.

    Attributes:
        obstruction: The length of what no unknown could supply, where that can happen.
        singular: Whether the operator was too near singular to be trusted, where that is known.
    """

    status: NDArray[np.int64]
    iterations: NDArray[np.int64]
    residual: Array
    obstruction: Tensor | None = None
    singular: Tensor | None = None

    @classmethod
    def of(cls, solution: Solution, *checks: Tensor | None) -> "SolveReport":
        """Return a solution's statistics without its vectors, followed by any `checks`."""
        return cls(solution.status, solution.iterations, solution.residual, *checks)

    def followed_by(self, later: "SolveReport", counts: NDArray[np.bool_]) -> "SolveReport":
        """Take a later solve as part of this one, for the members for whom it `counts`."""
        status = np.where(counts & (self.status == CONVERGED), later.status, self.status)
        return self._replace(status=status, iterations=self.iterations + later.iterations)


@dataclass(frozen=True)
class Solver:
    """GMRES with fixed settings, for an operator that is near the identity.

    `forcing` gives each member a tolerance of its own instead, as an inexact Newton step wants.
    """

    tolerance: float = 1e-6
    restart: int = 30
    max_iterations: int = 300
    forcing: Array | None = None

    def __post_init__(self) -> None:
        require_positive("max_iterations", self.max_iterations)
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but it is {self.tolerance}.")

    def __call__(
        self,
        operator: LinearMap,
        b: Tensor,
        guess: Guess | None = None,
        preconditioner: LinearMap | None = None,
    ) -> Solution:
        """Solve operator(x) = b for vectors (member, size). If b has a gradient, x has one too."""
        adjoint = None
        if isinstance(guess, Replay):
            counts, norms = np.zeros(len(b), dtype=np.int64), np.zeros(len(b))
            x, adjoint = b.detach() + guess.difference, guess.adjoint
            solution = Solution(x, torch.zeros_like(x), counts + CONVERGED, counts, norms, norms)
        else:
            solution = self._iterate(operator, b, guess, preconditioner)
            if not (b.requires_grad and torch.is_grad_enabled()):
                return solution
        # A change of the inputs moves x by A⁻¹ times the change of b - A x at fixed x.
        x = solution.x.detach().requires_grad_()
        return solution._replace(x=_Implicit.apply(b - operator(x), (x, self, adjoint)))

    @torch.no_grad()
    def _iterate(
        self,
        operator: LinearMap,
        b: Tensor,
        guess: Extrapolator | None,
        preconditioner: LinearMap | None,
    ) -> Solution:
        x0 = guess.predict(b) if guess else b
        tolerance = self.tolerance if self.forcing is None else self.forcing
        limits, tries_richardson = (
            (self.restart, self.max_iterations),
            not (self.forcing is None or guess),
        )
        solution = solve(operator, b, x0, tolerance, *limits, preconditioner, tries_richardson)
        if guess:
            # x + residual is a better solution than x, at no cost: one Richardson iteration.
            negligible = _NEGLIGIBLE * self.tolerance * solution.b_norm
            guess.record((solution.x - b).add_(solution.remainder), negligible)
        return solution


class _Implicit(torch.autograd.Function):
    """Returns x, and hands the residual b - A x the gradient A⁻ᵀ (gradient of x)."""

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, solved: tuple[Tensor, Solver, Extrapolator | None]
    ) -> Tensor:
        ctx.save_for_backward(residual)
        ctx.solved = solved
        return solved[0].detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (residual,), (x, solver, guess) = ctx.saved_tensors, ctx.solved

        def transposed(vector: Tensor) -> Tensor:
            return -torch.autograd.grad(residual, x, vector, retain_graph=True)[0]

        adjoint = solver(transposed, gradient, guess)
        failed = to_device(adjoint.status != CONVERGED, x, torch.bool)
        return adjoint.x.masked_fill(failed[:, None], torch.nan), None
