"""What an elliptic solver is. Each kind of domain registers its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.kernels.replay import Prepared
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.registry import Registry
from torch_offshell.relativity.stage import Stage


class Options(NamedTuple):
    """How (14) is to be solved.

    Attributes:
        preconditioner: The setting of that name.
        shares_every_mode: Whether every mode of H is shared between Φ and τ, or only its mean.
        is_exact: Whether L u is the derivative of the discrete constraints along the filtered
            correction. That costs three times as much, and differs from (14) by truncation error.
    """

    preconditioner: str = "fourier"
    shares_every_mode: bool = True
    is_exact: bool = False


class Corrected(NamedTuple):
    """The new rates, how the solve went, and the part of the mean of Λ_0 that is left `unmet`."""

    rates: Tensor
    report: SolveReport
    unmet: Tensor


class EllipticSolver(Prepared, ABC):
    """Finds, on one stage, the terms of (15) that change ∂t (H, M_a) by a source Λ.

    Attributes:
        row_scales: The factors that give all four constraints one dimension, (member, 4, 1).
    """

    row_scales: Tensor

    @abstractmethod
    def restricted(self, source: Tensor) -> Tensor:
        """Return the part of Λ (4, member, nx, ny, nz) that it solves, as (member, 4, size)."""

    @abstractmethod
    def length(self, restricted: Tensor) -> Tensor:
        """Return the norm of what GMRES is given of that, (member,)."""

    @abstractmethod
    def solve(
        self,
        old_rates: Tensor | None,
        restricted: Tensor,
        gmres: Solver,
        guess: Guess | None = None,
        is_repeat: bool = False,
    ) -> Corrected:
        """Return the rates with the terms added. A repeat leaves out what is only estimated."""


ELLIPTIC_SOLVERS: Registry[Callable[[Stage, Options], EllipticSolver]] = Registry(
    "space", __package__
)


def elliptic_solver(stage: Stage, options: Options) -> EllipticSolver:
    """Return the solver of the stage's kind of domain."""
    return ELLIPTIC_SOLVERS["log_metric" if stage.system.log_metric else stage.domain.kind](
        stage, options
    )
