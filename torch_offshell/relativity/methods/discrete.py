"""The paper's method, applied to the constraints as they are really computed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm
from torch_offshell.relativity.correction.correction import Correction
from torch_offshell.relativity.correction.matter_share import effect, has_matter_share, matter_share
from torch_offshell.relativity.correction.restraint import (
    demanded_rates,
    imposed_rates,
    is_restrained,
    restrained,
)
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import (
    METHODS,
    Method,
    Opening,
    Outcome,
    Slope,
    Stride,
    integrate,
)
from torch_offshell.relativity.stage import Stage


class _LinearSystem(NamedTuple):
    """The filtered rates of g_ab and K_ab, the other rates, Λ and its correction."""

    rates: Tensor
    others: list[Tensor]
    demand_hat: Tensor
    correction: Correction

    def solved(self, stage: Stage, guess: Guess | None) -> Slope:
        solver = stage.system.solver
        rates, report, _ = self.correction.solve(self.rates, self.demand_hat, solver, guess)
        return Slope(adm.joined(rates, *self.others), report)


def _linear_system(stage: Stage, lawful: Tensor | None = None) -> _LinearSystem:
    """The rates of the `lawful` constraints, if these are carried, follow the state's."""
    system, band = stage.system, stage.system.band
    if lawful is None:
        carried, demand = [], imposed_rates(stage.constraints, stage)
    else:
        carried = [imposed_rates(lawful, stage)]
        demand = demanded_rates(stage, lawful, *carried)
    rates, of_matter = adm.field_rates(stage), adm.matter_rates(stage)
    if system.has_trivial_gauge:  # ∂t g = -2 K is in the band already.
        of_g, of_K = rates.chunk(2)
        rates = torch.cat([of_g, band.filter(of_K)])
    else:
        rates = band.filter(rates)
    if of_matter:
        of_matter = State(of_matter.layout, band.filter(of_matter.packed))
    demand = restrained(demand.sub_(stage.constraint_tangent(rates, of_matter)), stage)
    if of_matter and has_matter_share(stage):
        share = matter_share(stage, demand[0])
        of_matter = State(share.layout, of_matter.packed + share.packed)
        demand = demand - effect(stage, share)
    demand_hat = band.analyse(demand)
    stage.curvature.release_derivatives()
    others = [*adm.other_rates(stage, of_matter), *carried]
    return _LinearSystem(rates, others, demand_hat, Correction.shared(stage, band))


def _first_system(stage: Stage) -> tuple[_LinearSystem, Tensor]:
    return _linear_system(stage, stage.constraints), stage.constraints


class Discrete(Method):
    """York's rates are filtered, and Λ = law - DC[those rates] is solved within the band.

    Each stage builds its own preconditioner, because that is part of these equations. For members
    that began solved, the constraints that the law prescribes are carried through the step.
    """

    respaces_guesses = True

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return the corrected rates."""
        return stage.evaluate(_linear_system).solved(stage, guess)

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step."""
        if not is_restrained(stage.system, stage.members):
            return super().open(stage, guesses)
        system, constraints = stage.evaluate(_first_system)
        slope = system.solved(stage, guesses[0] if guesses else None)
        return Opening.of(stage, slope, stage.owned(constraints))

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        if opening.constraints is None:
            return super().step(opening, stride, guesses)

        def slope(index: int, stage: Stage, lawful: Tensor) -> Slope:
            guess = guesses[index] if guesses else None
            return stage.evaluate(_linear_system, lawful).solved(stage, guess)

        return integrate(opening, stride, slope, opening.constraints)[0]


METHODS.add("discrete", Discrete())
