"""A slicing with a source that keeps a black hole's lapse as it is."""

from dataclasses import dataclass

from torch import Tensor

from torch_offshell.relativity.gauges.gauge import Gauge
from torch_offshell.relativity.layout import Field
from torch_offshell.relativity.slices.origin import ExactSolution
from torch_offshell.relativity.stage import Stage

_SOURCE = "source of the lapse"


@dataclass(frozen=True)
class Stationary(Gauge):
    """Adds α S(x) to the ∂t α of a `slicing`, with S such that the `background` is stationary.

    Without a background, S is such that the first lapse is.
    """

    slicing: Gauge
    background: ExactSolution | None
    fields = (Field(_SOURCE),)
    is_evolved = True

    def first_fields(self, stage: Stage) -> dict[str, Tensor]:
        """Return S."""
        if self.background:
            state = self.background(stage.domain, stage.members.indices, stage.times)
            stage = Stage(stage.system, stage.system.start(state), stage.members)
        return {_SOURCE: -self.slicing.rates(stage)["alpha"] / stage.alpha}

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t α."""
        return {
            "alpha": self.slicing.rates(stage)["alpha"].addcmul(stage.alpha, stage.stored[_SOURCE])
        }

    def speed(self, stage: Stage) -> Tensor | None:
        """Return the slicing's."""
        return self.slicing.speed(stage)
