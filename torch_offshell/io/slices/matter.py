"""From a file's arrays to the matter that we model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.slices import native
from torch_offshell.io.slices.contents import Contents, Request
from torch_offshell.io.slices.layouts import stacked, vector
from torch_offshell.io.slices.names import UNMODELLED, VELOCITY, own_key
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.matter.matter import Matter

GEOMETRIC_KAPPA = 8 * math.pi
_SAME_W = 1e-6


def matter_in(
    contents: Contents, request: Request, grid: Sequence[int]
) -> tuple[Matter, dict[str, Array]]:
    """Return the matter and its fields. What the request gives replaces the file's."""
    arrays, stated, given = contents.arrays, native.read_matter(contents.arrays), request.matter
    knows_w = "w" in {*stated["parameters"], *given.get("parameters", ()), *request.settled}
    fields = arrays | _fluid(contents, stated, knows_w, grid)
    if "rho" not in fields or not fields["rho"].any():
        fields = {name: field for name, field in fields.items() if name not in ("rho", *VELOCITY)}
    for what, pattern in UNMODELLED.items():
        is_the_fluids = "stress" in what and "rho" in fields
        for name in filter(pattern.fullmatch, arrays):
            if arrays[name].any() and not is_the_fluids:
                raise InputError(f"it holds {what}, {name}, which cannot be modelled.")
    parameters = stated["parameters"] | dict(given.get("parameters", {}))
    arguments: dict[str, Any] = {"kappa": GEOMETRIC_KAPPA if contents.is_geometric else 1.0}
    matter = Matter(**arguments | stated | dict(given) | {"parameters": parameters})
    for name in native.scalar_names(matter.scalars):
        fields |= {name: arrays[own_key(name)]} if own_key(name) in arrays else {}
    matter = matter.completed(fields)
    if matter.layout().fields and "kappa" not in {*stated, *given}:
        units = "8π, as G = 1" if contents.is_geometric else "1, where G = 1 would make it 25.1327"
        contents.assumed.append(f"kappa is {units} (--kappa).")
    knows_potential = matter.potential or "potential" in request.settled or "format" in arrays
    if matter.scalars and not knows_potential:
        contents.assumed.append("The scalar field has no potential (--potential).")
    return matter, {f.name: fields[f.name] for f in matter.layout().fields if f.name in fields}


def _fluid(
    contents: Contents, stated: dict[str, Any], knows_w: bool, grid: Sequence[int]
) -> dict[str, Array]:
    """Return the fluid's fields, and add to `stated` the w that its pressure implies."""
    arrays = contents.arrays
    density = "rho" if "rho" in arrays else "rho0"
    if density not in arrays:
        if any(arrays[name].any() for name in ("press", "eps") if name in arrays):
            raise InputError("it has a fluid's pressure or energy, but its density rho is missing.")
        return {}
    stacked(arrays, [density, *(name for name in ("eps", "press") if name in arrays)])
    energy = arrays[density] * (1 + arrays.get("eps", 0) * (density == "rho0"))
    if not knows_w and "press" in arrays and (energy > 0).all():
        stated["parameters"]["w"] = _uniform_ratio(arrays["press"] / energy)
    elif not knows_w and energy.any():
        contents.assumed.append("The fluid is dust (--w).")
    if density == "rho0" and "kappa" in stated:
        energy = energy * (GEOMETRIC_KAPPA / stated["kappa"])  # See `exported_fluid`.
    if not {"vel", *VELOCITY} & set(arrays) and energy.any() and "format" not in arrays:
        contents.assumed.append("The fluid is at rest, since the file has no velocity.")
    velocity = vector(arrays, "vel", VELOCITY, grid) if "vel" in arrays else None
    moving = {} if velocity is None else zip(VELOCITY, np.moveaxis(velocity, -4, 0), strict=True)
    return {"rho": energy, **dict(moving)}


def _uniform_ratio(ratio: Array) -> float:
    if np.ptp(ratio) > _SAME_W:
        raise InputError(
            f"its fluid cannot be modelled: press / energy runs from {ratio.min():.3g} to "
            f"{ratio.max():.3g}, and only p = w ρ can. To use such a fluid anyway, give --w."
        )
    return round(float(ratio.mean()), 12)


def exported_fluid(matter: Matter, fields: Mapping[str, Array]) -> dict[str, Array]:
    """Return `rho0`, `eps` and `press` for a code that has G = 1, or nothing without a fluid."""
    if "rho" not in fields:
        return {}
    energy = fields["rho"] * (matter.kappa / GEOMETRIC_KAPPA)
    return {"rho0": energy, "eps": 0 * energy, "press": float(matter.values["w"]) * energy}
