"""A free step, and then Newton's method onto the constraints that the law prescribes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm
from torch_offshell.relativity.correction.newton import project_onto
from torch_offshell.relativity.methods.free import Free
from torch_offshell.relativity.methods.method import (
    METHODS,
    Opening,
    Outcome,
    Slope,
    Stride,
    integrate,
)
from torch_offshell.relativity.stage import Stage


def _rates(stage: Stage, target: Tensor) -> Tensor:
    """Return York's rates, and those of the target. A law that has a solution needs none."""
    law, free = stage.system.law, adm.all_rates(stage)
    return free if law.solution else torch.cat([free, law.rates(target, stage)])


def _constraints_and_rates(stage: Stage) -> tuple[Tensor, Tensor]:
    return stage.constraints, _rates(stage, stage.constraints)


class Projected(Free):
    """The law is integrated through the step, from its first constraints, to give a target."""

    imposes_law = True
    compiling_saves = (0.004, 0.7e-6)

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step, and keep the constraints."""
        constraints, rates = map(stage.owned, stage.evaluate(_constraints_and_rates))
        return Opening.of(stage, Slope(rates), constraints)

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        law, C = opening.system.law, opening.constraints
        assert C is not None, "It comes from `open`."

        def slope(index: int, stage: Stage, target: Tensor) -> Slope:
            return Slope(stage.owned(stage.evaluate(_rates, target)))

        outcome, target = integrate(opening, stride, slope, None if law.solution else C)
        if law.solution:
            target = law.evolved(C, outcome.end, stride.size)
        end, report = project_onto(C, target, outcome.end, stride.size)
        return outcome._replace(end=end, solves=[report])


METHODS.add("projected", Projected())
