"""Slice files: `.npz` and HDF5, in our names or aurel's, and the Einstein Toolkit's output."""

import math
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from torch_offshell.errors import InputError
from torch_offshell.io.files import FORMAT, PathLike, replacing, require_format
from torch_offshell.io.slices import carpet, native
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.memory import require_loadable
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.slice import Slice, arrays_of, unchecked_slice

_NAMES = {
    "g": ("g", "gammadown3"),
    "K": ("K", "Kdown3"),
    "alpha": ("alpha",),
    "beta": ("beta", "betaup3"),
    "box": ("box",),
    "format": ("format",),
}
_HDF5_SUFFIXES = (".h5", ".hdf5")


def read_slice(
    path: PathLike,
    *,
    box: float | tuple[float, float, float] | None = None,
    iteration: int | None = None,
    device: str | torch.device = "auto",
) -> Slice:
    """Read a slice file, or Carpet HDF5 given as its folder or any one of its files.

    `box` replaces the file's own. `iteration` picks Carpet's output, the last by default.
    """
    source, target = Path(path), choose_device(device)
    if not source.exists():
        raise InputError(f"There is no file {source}.")
    try:
        if carpet.is_carpet(source):
            arrays = carpet.read(source, iteration)
        elif iteration is not None:
            raise InputError("only the Einstein Toolkit's output has iterations.")
        else:
            arrays = _read_arrays(source)
        require_format(np.asarray(arrays.pop("format", FORMAT)).tolist(), Path("it"))
        matter = Matter(**native.read_matter(arrays))
        matter = matter.completed(arrays)
        fields = {f.name: arrays[f.name] for f in matter.layout().fields if f.name in arrays}
        own = {name: arrays[name] for name in _NAMES if name in arrays}
        data = Slice(**own | ({} if box is None else {"box": box}), matter=matter, fields=fields)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{source} is damaged or cannot be read: {error}") from None
    moved = {name: field.to(target) for name, field in arrays_of(data).items()}
    return unchecked_slice(moved, data.box, data.matter)


def _read_arrays(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError("it is a folder without Carpet's 3D HDF5 files. For a run, give final.h5.")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            stored = dict(file.attrs) | {
                k: v for k, v in file.items() if isinstance(v, h5py.Dataset)
            }
            keys = _find_keys(stored) | _matter_keys(stored)
            require_loadable(sum(np.size(stored[key]) for key in keys.values()), "it")
            return {name: np.asarray(stored[key]) for name, key in keys.items()}
    if not zipfile.is_zipfile(path):
        raise InputError("it is neither a whole .npz file nor an HDF5 file.")
    with np.load(path, allow_pickle=False) as archive:
        keys = _find_keys(archive.files) | _matter_keys(archive)
        require_loadable(sum(_count(archive.zip, key) for key in keys.values()), "it")
        return {name: archive[key] for name, key in keys.items()}


def _count(archive: zipfile.ZipFile, key: str) -> int:
    """Read from its header how many numbers an array holds."""
    with archive.open(f"{key}.npy") as entry:
        old = np.lib.format.read_magic(entry) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(entry)
    if dtype.hasobject:
        raise InputError(f"{key} holds pickled objects, which are never loaded. Save plain arrays.")
    return math.prod(shape)


def _matter_keys(stored: Any) -> dict[str, str]:
    matter = Matter(**native.read_matter(stored)).completed(stored)
    fields = [field.name for field in matter.layout().fields]
    return {name: name for name in stored if name in fields or native.describes_matter(name)}


def _find_keys(stored: Iterable[str]) -> dict[str, str]:
    present = list(stored)
    keys = {name: key for name, known in _NAMES.items() for key in known[::-1] if key in present}
    for name in ("g", "K"):
        if name not in keys:
            raise InputError(
                f"the field {name} (or {_NAMES[name][1]}) is missing. "
                f"The file has: {', '.join(present[:20]) or 'nothing'}."
            )
    return keys


def require_new_slice_path(path: Path) -> None:
    """Refuse a path that `write_slice` would refuse."""
    if path.suffix.lower() not in (".npz", *_HDF5_SUFFIXES):
        raise InputError(f"{path} must end in .npz, .h5 or .hdf5.")
    if path.exists():
        raise InputError(f"{path} exists already, and is never overwritten. Choose another name.")


def write_slice(path: PathLike, data: Slice) -> None:
    """Write a new `.npz` or HDF5 slice file. A single member is stored without a member axis."""
    target = Path(path)
    require_new_slice_path(target)
    arrays: dict[str, Any] = {
        name: field.detach().squeeze(0).cpu().numpy() for name, field in arrays_of(data).items()
    }
    attributes, parameters = native.description(data.box, data.matter)
    arrays |= parameters
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as partial, partial.open("w+b") as file:
        if target.suffix.lower() in _HDF5_SUFFIXES:
            with h5py.File(file, "w") as output:
                output.update(arrays)
                output.attrs.update(attributes)
        else:
            np.savez(file, **arrays, **attributes)
