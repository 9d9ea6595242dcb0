"""Damping of the shortest kept waves, for the gauges that need it.

With an evolved shift, the sharp edge of the band is unstable at a rate that grows with the
resolution. This damping is as fast there, and vanishes spectrally on any smooth solution.
"""

from torch import Tensor

from torch_offshell.relativity.layout import Layout
from torch_offshell.relativity.stage import Stage

_IN_BALL = 0.37
"""Once in the time in which a wave crosses a cell."""
_STRENGTH = 0.15
"""Weaker damping lets the noisy shifted gauge wave blow up."""


def dissipation(stage: Stage, layout: Layout) -> Tensor:
    """Return ∂t of these fields: -0.15 ω Σ_a (k_a / its largest)¹⁶, at the top frequency ω."""
    edge = stage.system.band.edge(
        stage.stored.arranged(layout).packed, stage.system.odd_components(layout)
    )
    return edge * (
        -(_IN_BALL if stage.domain.kind == "ball" else _STRENGTH)
        * stage.top_frequency.view(-1, 1, 1, 1)
    )
