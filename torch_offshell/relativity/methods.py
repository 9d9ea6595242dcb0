"""The three methods: each turns a stage into the time derivative of its state."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.errors import unknown
from torch_offshell.numerics.band import Band
from torch_offshell.numerics.implicit import Guess, Solver
from torch_offshell.relativity.adm import Stage
from torch_offshell.relativity.correction import Correction, SolveReport
from torch_offshell.relativity.laws import Law, decay, demanded_rates
from torch_offshell.relativity.preconditioners import PRECONDITIONERS

METHODS = ("free", "paper", "discrete")


@dataclass
class Equations:
    """A method, with the law that it imposes and the band of modes that it keeps.

    free      York's equations.
    paper     Λ = law - (old constraint evolution), solved on the whole grid.
    discrete  York's rates are filtered, and Λ = law - DC[those rates] is solved within the band.

    In all three the stepper filters each completed step.
    """

    method: str
    band: Band
    law: Law = field(default_factory=decay)
    solver: Solver = field(default_factory=Solver)
    preconditioner: str = "fourier"

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.preconditioner not in PRECONDITIONERS:
            raise unknown("preconditioner", self.preconditioner, PRECONDITIONERS)

    @cached_property
    def _whole_grid(self) -> Band:
        return Band(self.band.grid, removed=0)

    def _filter(self, rates: Tensor, unit_lapse: bool) -> None:
        rough = rates[6:] if unit_lapse else rates  # ∂t g = -2 K is in the band already.
        rough.copy_(self.band.filter(rough))

    def rates(
        self, stage: Stage, guess: Guess | None = None, earlier: SolveReport | None = None
    ) -> tuple[Tensor, SolveReport | None]:
        """Return ∂t of the stage's state, and the report of the solve if there was one.

        `paper` borrows the preconditioner of an `earlier` stage of the same step. `discrete`
        cannot, because its treatment of the uniform modes is part of its equations. It filters the
        stage's rates in place, so a stage serves one method only.
        """
        rates, lapse_rate, report = stage.field_rates(), stage.lapse_rate(), None
        if self.method != "free":
            curvature, discrete = stage.curvature, self.method == "discrete"
            if discrete:
                self._filter(rates, stage.gauge.is_trivial)
            old = curvature.constraint_tangent(rates) if discrete else stage.constraint_rates()
            curvature.release_derivatives()
            demand = demanded_rates(self.law, curvature.constraints, stage.geometry).sub_(old)
            del old  # The solve needs its memory.
            band = self.band if discrete else self._whole_grid
            borrowed = earlier.unknowns if earlier else None
            correction = Correction(
                curvature, band, discrete, self.preconditioner, unknowns=borrowed
            )
            rates, report = correction.apply_to(rates, demand, self.solver, guess)
        if not stage.gauge.is_trivial:
            rates = torch.cat([rates, torch.zeros_like(stage.state[12:])])
            if lapse_rate is not None:
                rates[12] = lapse_rate
        return rates, report
