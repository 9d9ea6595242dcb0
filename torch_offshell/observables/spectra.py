"""What is kept of a batch's latest slices besides their norms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.spectra import power_spectrum, shell_spectrum
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.stage import Stage

_MOST_PIXELS = 64


def spectra(stage: Stage) -> dict[str, Array]:
    """Return each spectrum by name, as (member, shell). Between walls a shell is a mode of x."""
    domain, fields = (
        stage.domain,
        {"violation": stage.constraints, "fields": stage.curvature.fields},
    )
    if isinstance(domain, Slab):
        rows = domain.x.analysis(domain.arange(0, domain.shape[0]))[:, 0]
        modes = {name: each.movedim(2, -1) @ rows.T for name, each in fields.items()}
        return {
            name: each.square().sum(0).mean((1, 2)).sqrt().cpu().numpy()
            for name, each in modes.items()
        }
    found = {name: shell_spectrum(each) for name, each in fields.items()}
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


def shown(nodes: Any, dim: int = 0) -> Any:
    """Return those nodes along an axis, or of a dimension, that a picture shows."""
    return nodes[
        (*[slice(None)] * dim, slice(None, None, 1 + (nodes.shape[dim] - 1) // _MOST_PIXELS))
    ]


def plane(field: Tensor) -> Array:
    """Cut (member, nx, ny, nz) through the origin, along its `plane_axes`."""
    cut = field.select(4 - sum(plane_axes(field.shape[1:])), 0)
    return np.array(shown(shown(cut, 1), 2).cpu().numpy())
