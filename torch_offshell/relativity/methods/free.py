"""York's equations as they are."""

from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.rates import all_rates
from torch_offshell.relativity.stage import Stage


class Free(Method):
    """No correction."""

    imposes_law = solves_in_stages = False
    _rates = staticmethod(repeated(all_rates))

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return York's rates."""
        return Slope(self._rates(stage))


METHODS.add("free", Free)
