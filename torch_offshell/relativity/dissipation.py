"""Damping of the shortest kept waves, for the gauges that need it.

With an evolved shift, the sharp edge of the band is unstable at a rate that grows with the
resolution. This damping is as fast there, and vanishes spectrally on any smooth solution.
"""

from torch import Tensor

from torch_offshell.numerics.spectral.grid import variation
from torch_offshell.relativity.layout import Layout
from torch_offshell.relativity.stage import Stage

_STRENGTH, _POWER = 0.15, 16


def dissipation(stage: Stage, layout: Layout) -> Tensor:
    """Return ∂t of these fields: -0.15 ω Σ_a (k_a / its largest)¹⁶, at the top frequency ω."""
    band = stage.system.band
    fields_hat = band.analyse(variation(stage.stored.arranged(layout).packed))
    weights = (band.reach**_POWER).sum(0) * (-_STRENGTH * stage.top_frequency.view(-1, 1, 1))
    return band.synthesise(fields_hat * weights)
