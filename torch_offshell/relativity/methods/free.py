"""York's equations as they are."""

from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.relativity import adm
from torch_offshell.relativity.methods.method import METHODS, Method, Slope
from torch_offshell.relativity.stage import Stage


class Free(Method):
    """No correction."""

    imposes_law = solves_in_stages = False
    compiling_saves = (0.002, 0.375e-6)

    def slope(self, stage: Stage, guess: Guess | None = None, first: Slope | None = None) -> Slope:
        """Return York's rates."""
        return Slope(stage.owned(stage.evaluate(adm.all_rates)))


METHODS.add("free", Free())
