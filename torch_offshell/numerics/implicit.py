"""A linear solve that is differentiated implicitly, by one solve with the transposed operator."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.gmres import CONVERGED, LinearMap, Solution, solve


@dataclass(frozen=True)
class Solver:
    """GMRES with fixed settings. Where gradients are recorded, the solution carries them."""

    tolerance: float = 1e-6
    restart: int = 30
    max_iterations: int = 300

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but it is {self.tolerance}.")

    def __call__(self, operator: LinearMap, b: Tensor, guess: Tensor | None) -> Solution:
        """Solve operator(x) = b for vectors (member, size)."""
        solution = solve(operator, b, guess, self.tolerance, self.restart, self.max_iterations)
        if not b.requires_grad:
            return solution
        # A change of the inputs moves x by A⁻¹ times the change of b - A x at fixed x.
        x = solution.x.detach().requires_grad_()
        return solution._replace(x=_Implicit.apply(b - operator(x), (x, self)))


class _Implicit(torch.autograd.Function):
    """Returns x, and hands the residual b - A x the gradient A⁻ᵀ (gradient of x)."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solved: tuple[Tensor, Solver]) -> Tensor:
        ctx.save_for_backward(residual)
        ctx.solved = solved
        return solved[0].detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (residual,), (x, solver) = ctx.saved_tensors, ctx.solved

        def transposed(vector: Tensor) -> Tensor:
            return -torch.autograd.grad(residual, x, vector, retain_graph=True)[0]

        adjoint = solver(transposed, gradient.detach(), None)
        failed = torch.as_tensor(adjoint.status != CONVERGED, device=x.device)
        return adjoint.x.masked_fill(failed[:, None], torch.nan), None
