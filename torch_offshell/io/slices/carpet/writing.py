"""A slice as Carpet's HDF5, for the Einstein Toolkit's file reader and its analysis tools."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from torch_offshell.io.slices.cactus import OWN_THORN
from torch_offshell.io.slices.carpet.catalogue import GLOBALS
from torch_offshell.io.slices.matter import exported_fluid
from torch_offshell.io.slices.names import CURVATURE, METRIC, SHIFT, VELOCITY
from torch_offshell.io.slices.native import Export
from torch_offshell.io.slices.periods import with_ghosts
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.tensors import PAIRS

USUAL_GHOSTS = 3
_HOT = 1e6
"""GRHydro takes the pressure from `eps`. With this one, an ideal gas of Γ = 1 + w has p = w ρ."""


def variables(data: Export) -> dict[str, Array]:
    """Return the fields by their full names in the Einstein Toolkit."""
    arrays = data.arrays
    adm = {"alp": arrays["alpha"], **dict(zip(SHIFT, arrays["beta"], strict=True))}
    for tensor, names in (("g", METRIC), ("K", CURVATURE)):
        adm |= {name: arrays[tensor][pair] for name, pair in zip(names, PAIRS, strict=True)}
    hydro = {name.rstrip("0"): v for name, v in exported_fluid(data.matter, arrays).items()}
    if hydro and hydro["press"].any():
        hydro |= {"rho": hydro["rho"] / (1 + _HOT), "eps": hydro["eps"] + _HOT}
    hydro |= {f"vel[{i}]": arrays[name] for i, name in enumerate(VELOCITY) if hydro}
    thorns = {"ADMBASE": adm, "HYDROBASE": hydro, OWN_THORN: data.scalars("carpet")}
    return {f"{thorn}::{name}": v for thorn, own in thorns.items() for name, v in own.items()}


def write(file: h5py.File, data: Export, fields: Mapping[str, Array] | None = None) -> None:
    """Write vertex-centred points from the origin on, with periodic boundary points."""
    ghosts = USUAL_GHOSTS if data.ghosts is None else data.ghosts
    shape = np.array(data.arrays["alpha"].shape)
    spacing = np.array(data.box) / shape
    file.attrs.update(data.attributes())
    _write_globals(file.create_group(GLOBALS), data, spacing, ghosts)
    first, last = _triple([ghosts] * 3), _triple(shape + ghosts - 1)
    box = f"({first}:{last}:[1,1,1]/{first}:{last}/{_triple(shape)}/{shape.prod()})"
    active = f"bboxset<CCTK_INT4,3>(set<bbox>:{{{box}}},stride:[1,1,1],offset:[0,0,0])"
    counts = dict.fromkeys(("level", "carpet_mglevel", "group_timelevel", "timestep"), 0)
    vectors = {"iorigin": [0] * 3, "ioffset": [0] * 3, "ioffsetdenom": [1] * 3}
    vectors |= {"cctk_bbox": [1] * 6, "cctk_nghostzones": [ghosts] * 3}
    for name, field in (fields or variables(data)).items():
        dataset = file.create_dataset(f"{name} it=0 tl=0 rl=0", data=with_ghosts(field, ghosts).T)
        dataset.attrs.update({k: np.array(v, np.int32) for k, v in (counts | vectors).items()})
        dataset.attrs.update(name=np.bytes_(name.encode()), active=np.bytes_(active), time=0.0)
        dataset.attrs.update(origin=-ghosts * spacing, delta=spacing)


def _triple(values: Any) -> str:
    return f"[{','.join(str(int(value)) for value in values)}]"


def _write_globals(group: h5py.Group, data: Export, spacing: Array, ghosts: int) -> None:
    """Write the counters, and the lines of a parameter file that give this grid."""
    counts = {"nioprocs": 1, "carpet_reflevels": 1, "GH$iteration": 0, "main loop index": 0}
    group.attrs.update({name: np.int32(count) for name, count in counts.items()})
    group.attrs.update(carpet_global_time=0.0, carpet_delta_time=spacing.min() / 4)
    lines = [f"Driver::ghost_size = {ghosts}"]
    for axis, period, step in zip("xyz", data.box, spacing.tolist(), strict=True):
        values = {f"{axis}min": 0.0, f"{axis}max": period, f"d{axis}": step}
        for side, shift in (("lower", 1), ("upper", 0)):
            values |= {f"boundary_size_{axis}_{side}": ghosts}
            values |= {f"boundary_shiftout_{axis}_{side}": shift}
        lines += [f"CoordBase::{name} = {value!r}" for name, value in values.items()]
    text = "\n".join([*lines, "\0"])
    group["All Parameters"] = np.frombuffer(text.encode(), dtype=np.int8)
