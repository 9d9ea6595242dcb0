"""Slicings that evolve the lapse by a wave equation."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_offshell.relativity.gauges.gauge import SLICINGS, Gauge
from torch_offshell.relativity.stage import Stage


@dataclass(frozen=True)
class BonaMasso(Gauge):
    """The slicing ∂t α - β^a ∂_a α = -α² f(α) K, for a positive function `f` of the lapse.

    Harmonic slicing has f = 1, and 1+log has f = 2 / α. Gauge waves travel at α sqrt(f).
    """

    f: Callable[[Tensor], Tensor | float]
    is_evolved = True

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t α."""
        alpha = stage.alpha
        rate = -alpha * alpha * self.f(alpha) * stage.curvature.local.trace_K
        return {"alpha": stage.advected("alpha", rate)}

    def speed(self, stage: Stage) -> Tensor:
        """Return α sqrt(f)."""
        alpha = stage.alpha
        return (alpha * alpha * self.f(alpha)).abs().sqrt()


SLICINGS.add("harmonic", BonaMasso(lambda alpha: 1.0))
SLICINGS.add("1+log", BonaMasso(lambda alpha: 2 / alpha))
