"""GRChombo's HDF5: cell-centred CCZ4 variables, in boxes."""

import itertools
import logging
import math
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.slices import native
from torch_offshell.io.slices.arrays import gather
from torch_offshell.io.slices.contents import Contents, Request, as_text, choose_level
from torch_offshell.io.slices.names import CONFORMAL_METRIC, TRACELESS
from torch_offshell.io.slices.native import Export
from torch_offshell.io.slices.periods import shifted, with_ghosts
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import require_loadable
from torch_offshell.relativity.tensors import PAIRS

_BOX = np.dtype([(f"{end}_{axis}", "<i4") for end in ("lo", "hi") for axis in "ijk"])
_VECTOR = np.dtype([(f"intvect{axis}", "<i4") for axis in "ijk"])
_DATA, _OFFSETS = "data:datatype=0", "data:offsets=0"
_LARGEST_BOX = 32
_USUAL_GHOSTS = 3


def read(request: Request) -> Contents | None:
    """Read a checkpoint or a plot file, on a level that covers the whole box."""
    if not h5py.is_hdf5(request.path):
        return None
    with open_hdf5(request.path) as file:
        if "num_components" not in file.attrs or "level_0" not in file:
            return None
        request.refuse("iteration", "axes", because="a GRChombo file holds one grid at one time")
        levels = [int(key[6:]) for key in file if key.startswith("level_")]
        level = choose_level(request.level, (n for n in levels if _DATA in file[f"level_{n}"]))
        group, count = file[f"level_{level}"], int(file.attrs["num_components"])
        if not all(group.attrs.get(f"is_periodic_{axis}", 1) for axis in range(3)):
            raise InputError("its box is not periodic on every axis.")
        fields, ghosts = _joined(group, count, level)
        entries: dict[str, Any] = native.own_attributes(file.attrs)
        entries |= {as_text(file.attrs[f"component_{i}"]): fields[i] for i in range(count)}
        if "chi" in entries and "format" not in entries:
            entries["rho of its diagnostics"] = entries.pop("rho", None)
        entries = {name: entry for name, entry in entries.items() if entry is not None}
        entries["box"] = float(group.attrs["dx"]) * np.array(fields.shape[1:])
        contents = gather("GRChombo", {k: np.size(v) for k, v in entries.items()}, entries.get)
        stated = {"iteration": int, "time": float}
        contents.facts = {k: kind(file.attrs[k]) for k, kind in stated.items() if k in file.attrs}
    contents.facts |= {"level": level, "cut": (2 * ghosts).tolist()}
    contents.states_axes = True
    if "format" in entries:
        contents.cell_shift = 0.5
    else:
        contents.assumed.append("The origin is the centre of the first cell.")
    return contents


def _joined(group: h5py.Group, count: int, level: int) -> tuple[Array, Any]:
    """Return a level's components as [component, x, y, z], and the ghost cells left out."""
    domain = np.array(group.attrs["prob_domain"].tolist())
    if len(domain) != 6:
        raise InputError("it is not three-dimensional.")
    shape = domain[3:] - domain[:3] + 1
    boxes = np.array(group["boxes"][()].tolist()).reshape(-1, 2, 3) - domain[:3]
    if (boxes[:, 1] - boxes[:, 0] + 1).prod(axis=1).sum() != math.prod(shape.tolist()):
        raise InputError(f"level {level} covers only part of the box. Use --level 0.")
    require_loadable(count * math.prod(shape.tolist()), "it")
    stated = group["data_attributes"].attrs if "data_attributes" in group else {}
    ghosts = np.array(stated["outputGhost"].tolist() if "outputGhost" in stated else [0] * 3)
    fields, start = np.full((count, *shape), np.nan), 0
    offsets = group[_OFFSETS][()] if _OFFSETS in group else None
    for index, (low, high) in enumerate(boxes):
        size = high - low + 1 + 2 * ghosts
        start = start if offsets is None else offsets[index]
        values = group[_DATA][start : (start := start + count * size.prod())]
        block = values.reshape(count, *size[::-1]).transpose(0, 3, 2, 1)
        inside = block[(slice(None), *map(slice, ghosts, size - ghosts))]
        fields[(slice(None), *map(slice, low, high + 1))] = inside
    return fields, ghosts


def require_writable(data: Export) -> None:
    """Refuse what GRChombo cannot hold."""
    spacing = np.array(data.box) / data.arrays["alpha"].shape
    if not np.allclose(spacing, spacing[0], rtol=1e-12, atol=0):
        raise InputError(
            "GRChombo's cells are cubes. Give --n in proportion to the box, "
            f"{' x '.join(f'{period:g}' for period in data.box)}."
        )
    if "rho" in data.arrays:
        raise InputError("GRChombo has no fluid. Use the format carpet or aurel.")
    faults = {
        f"it takes at most {_USUAL_GHOSTS} ghost cells": (data.ghosts or 0) > _USUAL_GHOSTS,
        "it needs a multiple of 4 points on each axis": any(
            n % 4 for n in data.arrays["alpha"].shape
        ),
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        logging.getLogger("torch_offshell").warning(
            "GRChombo cannot start from this file: %s.", fault
        )


def _components(data: Export) -> dict[str, Array]:
    """Return CCZ4's variables at the centres of the cells, in GRChombo's order."""
    arrays = {name: shifted(field, 0.5) for name, field in data.arrays.items()}
    data = replace(data, arrays=arrays)
    g, K = (np.moveaxis(arrays[name], (0, 1), (-2, -1)) for name in "gK")
    chi, inverse = np.linalg.det(g) ** (-1 / 3), np.linalg.inv(g)
    trace, scale = np.einsum("...ab,...ab", inverse, K), chi[..., None, None]
    h, A = scale * g, scale * (K - g * trace[..., None, None] / 3)
    # Since det h = 1, the contracted Christoffel symbols are -∂_b h^ab.
    terms = [_derivative(inverse[..., b] / chi[..., None], b, data.box[b]) for b in range(3)]
    Gamma = -np.sum(terms, axis=0)
    zero = np.zeros_like(chi)
    vectors = {
        "Gamma": np.moveaxis(Gamma, -1, 0),
        "shift": arrays["beta"],
        "B": np.stack([zero] * 3),
    }
    each = {k: {f"{k}{a + 1}": v[a] for a in range(3)} for k, v in vectors.items()}
    return {
        "chi": chi,
        **{name: h[..., a, b] for name, (a, b) in zip(CONFORMAL_METRIC, PAIRS, strict=True)},
        "K": trace,
        **{name: A[..., a, b] for name, (a, b) in zip(TRACELESS, PAIRS, strict=True)},
        **{"Theta": zero, **each["Gamma"], "lapse": arrays["alpha"], **each["shift"], **each["B"]},
        **{"Pi" if name == "phi_dot" else name: v for name, v in data.scalars("grchombo").items()},
    }


def _derivative(field: Array, axis: int, period: float) -> Array:
    count = field.shape[axis]
    wavenumbers = 2j * np.pi * np.fft.rfftfreq(count, period / count)
    lines = np.fft.irfft(np.fft.rfft(np.moveaxis(field, axis, -1)) * wavenumbers, count)
    return np.moveaxis(lines, -1, axis)


def write(file: h5py.File, data: Export) -> None:
    """Write a checkpoint of one level. In a periodic box GRChombo itself stores no ghost cells."""
    components, ghosts = _components(data), data.ghosts or 0
    shape = np.array(data.arrays["alpha"].shape)
    counts = {"max_level": 0, "num_levels": 1, "iteration": 0, "num_components": len(components)}
    counts |= {"regrid_interval_0": 0, "steps_since_regrid_0": 0}
    # Chombo would read an attribute `box` into six integers. The periods follow from `dx`.
    own = {name: value for name, value in data.attributes().items() if name != "box"}
    file.attrs.update(own, time=0.0, **_integers(counts))
    file.attrs.update({f"component_{i}": np.bytes_(n.encode()) for i, n in enumerate(components)})
    file.create_group("Chombo_global").attrs.update(SpaceDim=np.int32(3), testReal=0.0)
    level, dx = file.create_group("level_0"), data.box[0] / shape[0]
    periodic = {f"is_periodic_{axis}": 1 for axis in range(3)}
    level.attrs.update(_integers({"ref_ratio": 2, "tag_buffer_size": 3, **periodic}))
    level.attrs.update(dx=dx, dt=dx / 4, time=0.0)
    level.attrs["prob_domain"] = np.array((0, 0, 0, *(shape - 1)), _BOX)
    lows = np.array(list(itertools.product(*(range(0, n, _LARGEST_BOX) for n in shape))))
    highs = np.minimum(lows + _LARGEST_BOX, shape)
    padded = with_ghosts(np.stack(list(components.values())), ghosts)
    blocks = [
        padded[(slice(None), *map(slice, low, high + 2 * ghosts))].transpose(0, 3, 2, 1).ravel()
        for low, high in zip(lows, highs, strict=True)
    ]
    level["boxes"] = np.array(list(map(tuple, np.hstack([lows, highs - 1]))), _BOX)
    level["Processors"] = np.zeros(len(lows), np.int32)
    level[_DATA], level[_OFFSETS] = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
    level.create_group("data_attributes").attrs.update(
        comps=np.int32(len(components)),
        objectType=np.bytes_("FArrayBox"),
        ghost=np.array((max(ghosts, _USUAL_GHOSTS),) * 3, _VECTOR),
        outputGhost=np.array((ghosts,) * 3, _VECTOR),
    )


def _integers(values: dict[str, int]) -> dict[str, Any]:
    return {name: np.int32(value) for name, value in values.items()}
