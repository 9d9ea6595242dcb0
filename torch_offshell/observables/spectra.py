"""What is kept of a batch's latest slices besides their norms."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.spectra import power_spectrum, shell_spectrum
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.stage import Stage

_MOST_PIXELS = 64


def spectra(stage: Stage) -> dict[str, Array]:
    """Return each spectrum by name, as (member, shell)."""
    found = {
        "violation": shell_spectrum(stage.constraints),
        "fields": shell_spectrum(stage.curvature.fields),
    }
    if stage.system.matter_layout.size:
        found["density_power"] = power_spectrum(Probe(stage)["density_contrast"], stage.system.band)
    return {name: spectrum.cpu().numpy() for name, spectrum in found.items()}


def pictures(stage: Stage) -> dict[str, Array]:
    """Return a `plane` of each field that is worth a look."""
    at, matter = Probe(stage), stage.system.matter_layout.components
    fields = {name: at.look_up(name) for name in matter if not name.endswith("_dot")}
    fields |= {name: at[name] for name in ("trace_K", "det_g", "H") if name not in fields}
    names = ["gxx", "gxy", *["alpha"] * (not stage.system.slicing.is_trivial)]
    fields |= {name: at.look_up(name) for name in names}
    return {name: plane(field) for name, field in fields.items()}


def plane_axes(shape: Sequence[int]) -> list[int]:
    """Return the two axes that have the most points, in order."""
    return sorted(sorted(range(3), key=lambda axis: -shape[axis])[:2])


def plane(field: Tensor) -> Array:
    """Cut (member, nx, ny, nz) through the origin, along its `plane_axes`."""
    cut = field.select(4 - sum(plane_axes(field.shape[1:])), 0)
    width, height = (1 + (count - 1) // _MOST_PIXELS for count in cut.shape[1:])
    return np.array(cut[:, ::width, ::height].cpu().numpy())
