"""What a grid lacks, measured by how badly the equations hold between its points.

A spectrum that reaches the edge of the band usually goes on beyond it. A linear wave does not, and
this tells the two apart. It costs two evaluations of the equations.
"""

from dataclasses import replace

from torch import Tensor

from torch_offshell.numerics.domain.domain import mean_square
from torch_offshell.numerics.domain.spectra import between_points
from torch_offshell.relativity import adm
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import FIXED


def defect(stage: Stage, accuracy: float | None) -> Tensor:
    """Return the share of a field's variation that the lost and aliased rates add up to by now."""
    system = replace(stage.system, slicing=FIXED, shift=FIXED)
    packed = State(stage.system.layout, stage.packed).arranged(system.layout).packed
    here, between = (
        Stage(system, fields, stage.members, stage.times)
        for fields in (packed, between_points(packed))
    )
    missed = adm.all_rates(between) - between_points(system.band.filter(adm.all_rates(here)))
    rate = (mean_square(missed).sqrt() / Scales(here, accuracy).variations).amax(0)
    return rate * stage.t.flatten()
