"""The paper's method, applied to the constraints as they are really computed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.correction.round_off import faded
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.stage import Stage


class _LinearSystem(NamedTuple):
    """The filtered rates of g_ab and K_ab, the other rates, Λ and its correction."""

    rates: Tensor
    others: list[Tensor]
    demand_hat: Tensor
    correction: Correction


def _linear_system(stage: Stage) -> _LinearSystem:
    system, band = stage.system, stage.system.band
    demand = system.law.rates(stage.constraints, stage)
    rates, of_matter = adm.field_rates(stage), adm.matter_rates(stage)
    if system.has_trivial_gauge:  # ∂t g = -2 K is in the band already.
        of_g, of_K = rates.chunk(2)
        rates = torch.cat([of_g, band.filter(of_K)])
    else:
        rates = band.filter(rates)
    if of_matter:
        of_matter = State(of_matter.layout, band.filter(of_matter.packed))
    demand_hat = band.analyse(faded(demand.sub_(stage.constraint_tangent(rates, of_matter)), stage))
    stage.curvature.release_derivatives()
    others = adm.other_rates(stage, of_matter)
    return _LinearSystem(rates, others, demand_hat, Correction.shared(stage, band))


class Discrete(Method):
    """York's rates are filtered, and Λ = law - DC[those rates] is solved within the band.

    Each stage builds its own preconditioner, because that is part of these equations.
    """

    respaces_guesses = True

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the corrected rates."""
        rates, others, demand_hat, correction = stage.evaluate(_linear_system)
        rates, report, _ = correction.solve(rates, demand_hat, stage.system.solver, guess)
        return Slope(adm.joined(rates, *others), report)


METHODS.add("discrete", Discrete())
