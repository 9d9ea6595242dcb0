"""Files that are just named arrays: NumPy's, plain HDF5, aurel's, and MATLAB's two formats."""

import math
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.slices import native
from torch_offshell.io.slices.contents import Contents, Request, choose, choose_level
from torch_offshell.io.slices.names import meanings
from torch_offshell.numerics.memory import require_loadable

_AUREL_KEY = re.compile(r"(?P<name>.+) rl=(?P<level>\d+)")
_AUREL_FILE = re.compile(r"it_(\d+)\.hdf5")
_NO_ITERATIONS = "only the output of other codes has iterations and levels"
_OF_A_RUN = ("t", "view", "x")


def gather(form: str, sizes: Mapping[str, int], load: Callable[[str], Any]) -> Contents:
    """Load the entries that matter, once their sizes are known to fit."""
    described = {"scalars": load("scalars")} if sizes.get("scalars", math.inf) < 1e4 else {}
    keys = meanings(sizes, native.read_matter(described).get("scalars", ()))
    require_loadable(sum(sizes[key] for key in keys.values()), "it")
    arrays = {name: np.asarray(load(key)) for name, key in keys.items()}
    used = {*keys.values(), *(_OF_A_RUN if "format" in keys else ())}
    ignored = [key for key in sizes if key not in used]
    return Contents(form, arrays, ignored, states_axes="format" in keys)


def read_npz(request: Request) -> Contents | None:
    """Read NumPy's archive."""
    if not zipfile.is_zipfile(request.path):
        return None
    request.refuse("iteration", "level", because=_NO_ITERATIONS)
    with np.load(request.path, allow_pickle=False) as archive:
        entries = archive.zip.namelist()
        if any(entry.endswith("data.pkl") for entry in entries):
            raise InputError("it is PyTorch's pickle, which is never loaded. Use numpy.savez.")
        headers = {e[:-4]: _header(archive.zip, e) for e in entries if e.endswith(".npy")}

        def load(key: str) -> Any:
            if headers[key][1].hasobject:
                raise InputError(
                    f"{key} holds pickled objects, which are never loaded. Save plain arrays."
                )
            return archive[key]

        return gather("npz", {key: math.prod(shape) for key, (shape, _) in headers.items()}, load)


def _header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with archive.open(name) as entry:
        old = np.lib.format.read_magic(entry) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(entry)
    return shape, dtype


def _entries(file: h5py.File) -> dict[str, Any]:
    return dict(file.attrs) | {k: v for k, v in file.items() if isinstance(v, h5py.Dataset)}


def _from_entries(form: str, entries: Mapping[str, Any]) -> Contents:
    return gather(form, {k: int(np.size(v)) for k, v in entries.items()}, entries.__getitem__)


def read_hdf5(request: Request) -> Contents | None:
    """Read datasets and attributes at the top of a file."""
    if not h5py.is_hdf5(request.path):
        return None
    with open_hdf5(request.path) as file:
        request.refuse("iteration", "level", because=_NO_ITERATIONS)
        return _from_entries("HDF5", _entries(file))


def read_aurel(request: Request) -> Contents | None:
    """Read what `aurel.save_data` writes: one file, or the folder with one for each iteration."""
    path, facts = request.path, {}
    found = path.iterdir() if path.is_dir() else [path]
    files = {int(m[1]): file for file in found if (m := _AUREL_FILE.fullmatch(file.name))}
    path = files[max(files)] if files else path
    if not (path.is_file() and h5py.is_hdf5(path)):
        return None
    with open_hdf5(path) as file:
        if not any(map(_AUREL_KEY.fullmatch, file)):
            return None
    if files:
        facts["iteration"] = choose("iteration", request.iteration, files)
        path = files[facts["iteration"]]
    else:
        request.refuse("iteration", because="the file holds just one")
    with open_hdf5(path) as file:
        keys = [match for key in file if (match := _AUREL_KEY.fullmatch(key))]
        level = choose_level(request.level, (int(key["level"]) for key in keys))
        entries = {key["name"]: file[key.string] for key in keys if int(key["level"]) == level}
        times = {"time": float(np.ravel(entries.pop("t"))[0])} if "t" in entries else {}
        entries.pop("it", None)
        contents = _from_entries("aurel", dict(file.attrs) | entries)
    contents.facts, contents.states_axes = facts | times | {"level": level}, True
    return contents


def read_matlab(request: Request) -> Contents | None:
    """Read a .mat file: version 7.3, which is HDF5 with reversed axes, or an earlier one."""
    with request.path.open("rb") as start:
        if start.read(6) != b"MATLAB":
            return None
    request.refuse("iteration", "level", because=_NO_ITERATIONS)
    contents = _matlab_73(request.path) if h5py.is_hdf5(request.path) else _matlab_5(request.path)
    for name, array in contents.arrays.items():
        # MATLAB drops trailing axes of one point, and gives a number two axes.
        if name in ("box", "format") or native.describes_matter(name):
            contents.arrays[name] = array.squeeze()
        else:
            is_tensor = name == "g" or (name == "K" and "chi" not in contents.arrays)
            indices = {3: 2, 6: 1} if is_tensor else {3: int(name in ("beta", "vel"))}
            axes = 3 + indices.get(array.shape[0], 0)
            contents.arrays[name] = array.reshape(*array.shape, *(1,) * (axes - array.ndim))
    return contents


def _matlab_73(path: Path) -> Contents:
    with open_hdf5(path) as file:
        entries = _entries(file)

        def load(key: str) -> Any:
            values = np.asarray(entries[key]).T
            is_text = getattr(entries[key], "attrs", {}).get("MATLAB_class") == b"char"
            return "".join(map(chr, values.ravel())) if is_text else values

        return gather("MATLAB 7.3", {k: int(np.size(v)) for k, v in entries.items()}, load)


def _matlab_5(path: Path) -> Contents:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        sizes = {name: math.prod(shape) for name, shape, _ in whosmat(path)}
        return gather("MATLAB 5", sizes, lambda key: loadmat(path, variable_names=[key])[key])
    except (MatReadError, TypeError, IndexError) as error:
        raise ValueError(error) from None
