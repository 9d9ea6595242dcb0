"""The paper's method, applied to the constraints as they are really computed."""

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import brown_lowe
from torch_offshell.relativity.correction.solver import EllipticSolver, elliptic_solver
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.rates import OldRates, old_rates
from torch_offshell.relativity.stage import Stage


class Discrete(Method):
    """York's rates are filtered, and the derivative of the discrete constraints replaces (8).

    Each stage builds its own preconditioner, because that is part of these equations.
    """

    respaces_guesses = True

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the rates of (15)."""
        old, source, solver = self._linear_system(stage)
        new = solver.solve(old.geometry, source, stage.system.solver, guess)
        return Slope(old.with_geometry(new.rates), new.report, None, old.geometry)

    @repeated
    def _linear_system(self, stage: Stage) -> tuple[OldRates, Tensor, EllipticSolver]:
        """Return the filtered rates, Λ and its solver."""
        stage.curvature.local  # noqa: B018 (the rates then come from the same pass)
        band, (rates, of_matter, others) = stage.system.band, old_rates(stage, self.law)
        if stage.system.has_trivial_gauge:  # ∂t g = -2 K is in the band already.
            of_g, of_K = rates.chunk(2)
            rates = torch.cat([of_g, band.filter(of_K)])
        else:
            rates = band.filter(rates)
        if of_matter:
            of_matter = State(of_matter.layout, band.filter(of_matter.packed))
        source = brown_lowe.source(stage, self.law, stage.constraint_tangent(rates, of_matter))
        options = self.options
        if stage.system.wall_store:
            # Beside a wall, (14) is so far from the discrete derivative that a mode would grow.
            options = options._replace(is_exact=True)
        else:
            stage.curvature.release_derivatives()
        solver = elliptic_solver(stage, options)
        return OldRates(rates, of_matter, others), solver.restricted(source), solver


METHODS.add("discrete", Discrete)
