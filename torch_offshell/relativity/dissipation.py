"""Damping of the shortest kept waves, for the gauges that need it.

With an evolved shift, the sharp edge of the band is unstable at a rate that grows with the
resolution. This damping is as fast there, and vanishes spectrally on any smooth solution.
"""

import torch
from torch import Tensor

from torch_offshell.relativity.layout import Layout
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import AXES, SLOTS

_STRENGTH, _POWER = 0.15, 16


def dissipation(stage: Stage, layout: Layout) -> Tensor:
    """Return ∂t of these fields: -0.15 ω Σ_a (k_a / its largest)¹⁶, at the top frequency ω."""
    system, band = stage.system, stage.system.band
    largest = band.largest_squares.view(3, 1, 1, 1, 1)
    diagonal = torch.stack([stage.curvature.local.inverse[SLOTS[a][a]] for a in AXES])
    speed: Tensor = stage.alpha.abs()
    if (own := system.shift.speed(stage)) is not None:
        speed = speed.maximum(own)
    frequency = speed * (diagonal * largest).sum(0).sqrt()
    frequency = (frequency + (stage.beta.abs() * largest.sqrt()).sum(0)).flatten(1).amax(1)
    fields = stage.stored.arranged(layout).packed
    fields_hat = band.analyse(fields - fields[..., :1, :1, :1])
    weights = (band.reach**_POWER).sum(0) * (-_STRENGTH * frequency.view(-1, 1, 1))
    return band.synthesise(fields_hat * weights)
