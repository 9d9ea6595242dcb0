"""York's equations as they are."""

from collections.abc import Sequence

from torch import Tensor

from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity.methods.method import (
    METHODS,
    FirstStage,
    Interval,
    Method,
    Outcome,
    Slope,
    integrate,
)
from torch_offshell.relativity.rates import all_rates
from torch_offshell.relativity.stage import Stage


class Free(Method):
    """No correction."""

    imposes_law = solves_in_stages = False
    _rates = staticmethod(repeated(all_rates))

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return York's rates."""
        return Slope(self._rates(stage))

    def _later_slope(self, index: int, stage: Stage, carried: Tensor) -> Slope:
        return self.slope(stage)

    def step(self, first: FirstStage, interval: Interval, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        return integrate(first, interval, self._later_slope)[0]


METHODS.add("free", Free)
