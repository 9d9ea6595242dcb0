"""Brown and Lowe's method."""

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.stage import Stage


class Paper(Method):
    """Λ = law - (the continuum's constraint evolution), solved on the whole grid.

    In vacuum the unknowns are the paper's. With matter they could not survive an expansion, or even
    move the mean of H in a homogeneous universe, so there H is shared between Φ and τ.
    """

    compiling_saves = (0.005, 1e-6)

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the corrected rates. The paper's preconditioner serves all stages of a step."""
        system = stage.system
        demand = system.law.rates(stage.constraints, stage).sub_(adm.constraint_rates(stage))
        rates = adm.field_rates(stage)
        stage.curvature.release_derivatives()
        if system.kinds:
            correction = Correction.shared(stage, system.whole_band)
        else:
            borrowed = first.preconditioner if first else None
            correction = Correction.of_paper(stage, system.whole_band, borrowed)
        rates, report = correction.apply_to(rates, demand, system.solver, guess)
        rates = adm.joined(rates, *adm.other_rates(stage, adm.matter_rates(stage)))
        return Slope(rates, report, correction.unknowns)


METHODS.add("paper", Paper())
