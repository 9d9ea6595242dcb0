"""A slicing for expanding universes, which lets the mean expansion run at a lapse near 1."""

from torch import Tensor

from torch_offshell.relativity.gauges.gauge import SLICINGS, Gauge
from torch_offshell.relativity.stage import Stage


class Cosmic(Gauge):
    """∂t α - β^a ∂_a α = -2 α (K - ⟨K⟩) - α ln α |⟨K⟩| / 3.

    It is 1+log slicing without the mean. The last term keeps the lapse from drifting over many
    e-folds. Where there are walls, the K of their data takes the place of the mean.
    """

    is_evolved = True

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t α."""
        alpha, excess = stage.alpha, stage.curvature.local.trace_K - stage.background_K
        rate = -alpha * (2 * excess + alpha.log() * stage.background_K.abs() / 3)
        return {"alpha": stage.advected("alpha", rate)}

    def speed(self, stage: Stage) -> Tensor:
        """Return sqrt(2 α)."""
        return (2 * stage.alpha).abs().sqrt()


SLICINGS.add("cosmic", Cosmic())
