"""The paper's method, applied to the constraints as they are really computed."""

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm, brown_lowe
from torch_offshell.relativity.correction.solver import EllipticSolver, elliptic_solver
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.stage import Stage


class Discrete(Method):
    """York's rates are filtered, and the derivative of the discrete constraints replaces (8).

    Each stage builds its own preconditioner, because that is part of these equations.
    """

    respaces_guesses = True

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the rates of (15)."""
        old_rates, others, source, solver = self._linear_system(stage)
        new = solver.solve(old_rates, source, stage.system.solver, guess)
        return Slope(adm.joined(new.rates, *others), new.report, None, old_rates)

    @repeated
    def _linear_system(self, stage: Stage) -> tuple[Tensor, list[Tensor], Tensor, EllipticSolver]:
        """Return the filtered rates of g_ab and K_ab, the other rates, Λ and its solver."""
        band, rates, of_matter = stage.system.band, adm.field_rates(stage), adm.matter_rates(stage)
        if stage.system.has_trivial_gauge:  # ∂t g = -2 K is in the band already.
            of_g, of_K = rates.chunk(2)
            rates = torch.cat([of_g, band.filter(of_K)])
        else:
            rates = band.filter(rates)
        if of_matter:
            of_matter = State(of_matter.layout, band.filter(of_matter.packed))
        source = brown_lowe.source(stage, self.law, stage.constraint_tangent(rates, of_matter))
        stage.curvature.release_derivatives()
        solver = elliptic_solver(stage, self.options)
        return (
            rates,
            adm.other_rates(stage, of_matter),
            solver.restricted(source),
            solver,
        )


METHODS.add("discrete", Discrete)
