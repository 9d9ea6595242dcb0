"""Brown and Lowe's method, with the equations of `brown_lowe.py`."""

from torch import Tensor

from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import brown_lowe
from torch_offshell.relativity.correction.torus.solver import TorusSolver
from torch_offshell.relativity.correction.torus.unknowns import UnknownsMap
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.rates import OldRates, old_rates
from torch_offshell.relativity.stage import Stage


class Paper(Method):
    """(12) takes the old rates of the constraints from (8), and (14) is solved on the whole grid.

    In vacuum the unknowns are the paper's. With matter they could not survive an expansion, or even
    move the mean of H in a homogeneous universe, so there H is shared between Φ and τ.
    """

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the rates of (15). One preconditioner serves all stages of a step."""
        old, source, solver = self._linear_system(stage, first and first.reuse)
        new = solver.solve(old.geometry, source, stage.system.solver, guess)
        return Slope(old.with_geometry(new.rates), new.report, solver.unknowns, old.geometry)

    @repeated
    def _linear_system(
        self, stage: Stage, first: UnknownsMap | None
    ) -> tuple[OldRates, Tensor, TorusSolver]:
        """Return the rates of (6), the Λ of (12), and the solver of (14)."""
        source = brown_lowe.source(stage, self.law, brown_lowe.old_constraint_rates(stage))
        old = old_rates(stage, self.law)
        stage.curvature.release_derivatives()
        solver = TorusSolver.of_paper(stage, self.options, first)
        return old, solver.restricted(source), solver


METHODS.add("paper", Paper)
