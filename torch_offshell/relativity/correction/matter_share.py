"""The matter's part in mending H, for members whose violation is numerical error.

The matter's fields have made part of that error. Mending it all with K would change the rate of
expansion for good. So the matter takes all that it can without changing by a larger fraction than
the geometry alone would have to.
"""

import torch
from torch import Tensor

from torch_offshell.relativity.correction.preconditioners import FourierInverse
from torch_offshell.relativity.correction.restraint import is_restrained
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage

_LEAST_TERMS = 0.01
"""In units of k0². At a moment of rest no term could take a share."""


def has_matter_share(stage: Stage) -> bool:
    """Whether the matter of any of these members takes a share."""
    return bool(stage.system.matter_layout.size) and is_restrained(stage.system, stage.members)


def effect(stage: Stage, change: State) -> Tensor:
    """Return what a change of the matter's fields alone does to the constraints."""
    nothing = torch.zeros_like(stage.curvature.g)
    return stage.add_matter_tangent(nothing[:4], nothing, change)


def matter_share(stage: Stage, wanted: Tensor) -> State:
    """Return the change of the matter's fields that is their share of a `wanted` change of H.

    Beside the matter's term stand K² and K_ab K^ab, and 8 k² for what Φ can do to each mode.
    """
    system, curvature, solved = stage.system, stage.curvature, stage.members.began_solved
    assert solved is not None, "Callers ask `has_matter_share` first."
    layout, local, band = system.matter_layout, curvature.local, system.band
    growth = State.of(layout, wanted, (kind.growth(stage) for kind in system.kinds))
    of_geometry = stage.mean(local.trace_K.square() / 3 + local.K_squared)
    terms = of_geometry.maximum(-stage.mean(effect(stage, growth)[0]))
    terms = terms[:, 0] + _LEAST_TERMS * curvature.lowest_k_squared.view(-1, 1, 1)
    terms = terms + 8 * FourierInverse(curvature, band).k_squared
    fraction = band.synthesise(band.analyse(wanted[None]) / terms)
    return State(layout, band.filter(growth.packed * -fraction).where(solved > 0, 0))
