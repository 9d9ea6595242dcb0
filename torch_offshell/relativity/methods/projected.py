"""A free step, and then Newton's method onto the constraints that the law prescribes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity.correction.newton import project_onto
from torch_offshell.relativity.methods.free import Free
from torch_offshell.relativity.methods.method import (
    METHODS,
    Method,
    Opening,
    Outcome,
    Stride,
    integrate,
)
from torch_offshell.relativity.stage import Stage


def _constraints_and_rate(stage: Stage) -> Tensor:
    """A law that has a solution needs no rate."""
    law, C = stage.system.law, stage.constraints
    return C if law.solution else torch.cat([C, law.rates(C, stage)])


class Projected(Free):
    """The law is integrated through the step, from its first constraints, to give a target."""

    imposes_law = True
    compiling_saves = (0.004, 0.7e-6)
    when_unstable = Method.when_unstable

    def open(self, stage: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step, and keep the constraints."""
        constraints = stage.owned(stage.evaluate(_constraints_and_rate))
        return super().open(stage, ())._replace(constraints=constraints)

    def step(self, opening: Opening, stride: Stride, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        law, start, first = opening.system.law, opening.packed, opening.slope.rates
        assert opening.constraints is not None, "It comes from `open`."
        C, rate = opening.constraints[:4], opening.constraints[4:]

        def rates(index: int, stage: Stage, target: Tensor) -> Tensor:
            free = self.slope(stage).rates
            return free if law.solution else torch.cat([free, law.rates(target, stage)])

        if not law.solution:
            start, first = torch.cat([start, C]), torch.cat([first, rate])
        outcome, target = integrate(opening, stride, rates, start, first)
        if law.solution:
            target = law.evolved(C, outcome.end, stride.size)
        end, report = project_onto(C, target, outcome.end, stride.size)
        return outcome._replace(end=end, solves=[report])


METHODS.add("projected", Projected())
