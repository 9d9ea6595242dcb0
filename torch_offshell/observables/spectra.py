"""What is kept of a batch's latest slices besides their norms."""

import numpy as np
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.spectra import power_spectrum, shell_spectrum
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.stage import Stage

_MOST_PIXELS = 96


def spectra(stage: Stage) -> dict[str, Array]:
    """Return each spectrum by name, as (member, shell)."""
    found = {
        "violation": shell_spectrum(stage.constraints),
        "fields": shell_spectrum(stage.curvature.fields),
    }
    if stage.system.matter_layout.size:
        found["density_power"] = power_spectrum(Probe(stage)["density_contrast"], stage.grid)
    return {name: spectrum.cpu().numpy() for name, spectrum in found.items()}


def plane(field: Tensor) -> Array:
    """Cut (member, nx, ny, nz) through the origin, across the grid's two longest axes."""
    across = max(range(3), key=lambda axis: (-field.shape[1 + axis], axis))
    cut = field.select(1 + across, 0)
    width, height = (1 + (count - 1) // _MOST_PIXELS for count in cut.shape[1:])
    return np.array(cut[:, ::width, ::height].cpu().numpy())
