"""CarpetX's openPMD output, through the openPMD library."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_offshell.errors import InputError, missing_extra
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.slices import cactus, periods
from torch_offshell.io.slices.contents import Contents, Request, choose, choose_level
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import require_loadable

_ADIOS = (".bp", ".bp4", ".bp5")
_MESH = re.compile(r".+?(_(m|patch)(?P<patch>\d+))?_(rl|lev)(?P<level>\d+)")
_NUMBERED = re.compile(r"\.it(\d+)\.(bp\d?|h5)$")


def _is_openpmd(path: Path) -> bool:
    if path.suffix in _ADIOS:
        return True
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return "openPMD" in file.attrs


def read(request: Request) -> Contents | None:
    """Read one file, or the folder with one for each iteration."""
    path = request.path
    if path.is_dir() and path.suffix not in _ADIOS:
        found = (file for file in sorted(path.iterdir()) if "checkpoint" not in file.name)
        files = {int(m[1]): file for file in found if (m := _NUMBERED.search(file.name))}
        path = files[choose("iteration", request.iteration, files)] if files else path
    if not _is_openpmd(path):
        return None
    request.refuse("axes", because="openPMD files state theirs")
    try:
        import openpmd_api as openpmd
    except ImportError:
        raise missing_extra("Reading openPMD", "openpmd") from None
    try:
        series = openpmd.Series(str(path), openpmd.Access.read_only)
        try:
            return _iteration(series, request)
        finally:
            series.close()
    except (RuntimeError, openpmd.Error) as error:
        raise ValueError(str(error).strip().splitlines()[-1]) from None


def _iteration(series: Any, request: Request) -> Contents:
    number = choose("iteration", request.iteration, series.iterations)
    step = series.iterations[number]
    meshes = {name: match for name in step.meshes if (match := _MESH.fullmatch(name))}
    if not meshes or any(int(match["patch"] or 0) for match in meshes.values()):
        raise InputError("it is openPMD, but not CarpetX's output on one patch.")
    level = choose_level(request.level, (int(match["level"]) for match in meshes.values()))
    facts = {"iteration": number, "time": float(step.time), "level": level}
    contents = Contents("openPMD", {}, facts=facts, is_geometric=True)
    records = {}
    for mesh in (step.meshes[n] for n, match in meshes.items() if int(match["level"]) == level):
        for key in mesh:
            thorn, _, variable = key.partition("_")
            if name := cactus.our_name(thorn, variable.replace("bvec", "Bvec")):
                records[name] = mesh, mesh[key]
            else:
                contents.ignored.append(variable or key)
    if "gxx" not in records:
        raise InputError("it has no output of ADMBaseX::metric.")
    require_loadable(sum(int(np.prod(record.shape)) for _, record in records.values()), "it")
    stated = step.get_attribute("AllParameters") if "AllParameters" in step.attributes else ""
    parameters = cactus.parameters_in(stated)
    fields = {name: _load(series, *each) for name, each in records.items()}
    low, shape, box = _period(fields, records["gxx"][0], parameters, level, contents)
    for name, field in fields.items():
        inside = field[tuple(map(slice, low, low + shape))]
        if np.isnan(inside).any():
            raise InputError(f"{name} on level {level} does not cover the box, or is not finite.")
        is_centred = any(records[name][1].position) and not any(records["gxx"][1].position)
        contents.arrays[name] = periods.shifted(inside, -0.5 * is_centred)
    contents.facts["cut"] = (fields["gxx"].shape - shape).tolist()
    contents.arrays["box"] = box
    contents.assumed += cactus.missing_matter(parameters, fields)
    return contents


def _order(mesh: Any) -> list[int]:
    return [list(mesh.axis_labels).index(axis) for axis in "xyz"]


def _load(series: Any, mesh: Any, record: Any) -> Array:
    """Return a record as [x, y, z], with NaN wherever nothing was written."""
    field = np.full(record.shape, np.nan)
    chunks = [(c, record.load_chunk(c.offset, c.extent)) for c in record.available_chunks()]
    series.flush()
    for chunk, values in chunks:
        field[tuple(map(slice, chunk.offset, np.add(chunk.offset, chunk.extent)))] = values
    return field.transpose(_order(mesh))


def _period(
    fields: dict[str, Array], mesh: Any, parameters: dict[str, str], level: int, contents: Contents
) -> tuple[Any, Any, Array]:
    """Return the first point of the period, its number of points, and the box."""
    extent = np.array(fields["gxx"].shape)
    keys = [[f"carpetx::{k}" for k in (f"ncells_{a}", f"{a}min", f"{a}max")] for a in "xyz"]
    if all(key in parameters for row in keys for key in row):
        cells, lower, upper = np.array([[float(parameters[k]) for k in row] for row in keys]).T
        shape = cells.astype(int) << level
        return (extent - shape) // 2, shape, upper - lower
    written = np.argwhere(np.isfinite(fields["gxx"]))
    low, high = written.min(axis=0), written.max(axis=0) + 1
    inside = np.stack([field[tuple(map(slice, low, high))] for field in fields.values()])
    images = np.array(periods.count_images(np.nan_to_num(inside)))
    contents.assumed.append(
        "The file has no parameters, so the points that repeat are its boundary, "
        "and the box follows from the spacing (--box)."
    )
    shape = high - low - images
    return low + images // 2, shape, np.array(mesh.grid_spacing)[_order(mesh)] * shape
