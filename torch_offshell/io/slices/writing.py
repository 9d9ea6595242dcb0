"""Writing a slice, in our layout or in another code's."""

import os
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.files import PathLike, replacing, require_new_file
from torch_offshell.io.slices import grchombo, native
from torch_offshell.io.slices.carpet import writing as carpet
from torch_offshell.io.slices.matter import exported_fluid
from torch_offshell.io.slices.names import VELOCITY
from torch_offshell.io.slices.native import Export
from torch_offshell.names import meaning, warn_of_clash
from torch_offshell.relativity.slices.slice import Slice, arrays_of, space_of

_HDF5 = (".h5", ".hdf5")
_MOST_GHOSTS = 16


def _write_own(file: h5py.File, data: Export) -> None:
    attributes, parameters = data.description()
    file.update(data.others() | data.scalars("offshell") | parameters)
    file.attrs.update(attributes)


def _write_npz(file: BinaryIO, arrays: dict[str, Any]) -> None:
    """`numpy.savez` would take a field named `file` for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def _write_aurel(file: h5py.File, data: Export) -> None:
    names = {"g": "gammadown3", "K": "Kdown3", "beta": "betaup3"}
    names |= {name: f"vel{name[1]}" for name in VELOCITY}
    arrays = {names.get(name, name): v for name, v in data.others().items() if name != "rho"}
    arrays |= exported_fluid(data.matter, data.arrays) | data.scalars("aurel")
    file.update({f"{name} rl=0": field for name, field in arrays.items()})
    file.attrs.update(data.attributes())


_WRITERS: dict[str, Callable[[h5py.File, Export], None]] = {
    "offshell": _write_own,
    "carpet": carpet.write,
    "grchombo": grchombo.write,
    "aurel": _write_aurel,
}


@dataclass
class Target:
    """A new file or folder, and its layout. Making one refuses what cannot be written."""

    path: Path
    format: str = "offshell"
    ghosts: int | None = None

    def __post_init__(self) -> None:
        if self.format.lower() not in _WRITERS:
            raise unknown("format", self.format, _WRITERS)
        self.format = self.format.lower()
        if self.ghosts is not None and self.format not in ("carpet", "grchombo"):
            raise InputError("Only the formats carpet and grchombo have ghost zones.")
        if not 0 <= (self.ghosts or 0) <= _MOST_GHOSTS:
            raise InputError(f"ghosts must be from 0 to {_MOST_GHOSTS}, but it is {self.ghosts}.")
        self._is_folder = self.format in ("carpet", "aurel") and not self.path.suffix
        own = (".npz",) * (self.format == "offshell")
        require_new_file(self.path, ("",) if self._is_folder else (*own, *_HDF5))

    def export(self, data: Slice) -> Export:
        """Return what would be written, or refuse a slice that the format cannot hold."""
        if len(data) > 1 and self.format != "offshell":
            raise InputError(
                f"The format {self.format} holds one slice, but there are {len(data)}. "
                "Choose one with --member."
            )
        if data.extent and self.format != "offshell":
            raise InputError(
                f"The format {self.format} holds only a uniform periodic grid, not the nodes of a "
                f"{data.space}. Use the format offshell."
            )
        known = (*native.scalar_names(data.matter.scalars), "rho", *VELOCITY)
        for name in data.fields.keys() - known if self.format != "offshell" else ():
            raise InputError(f"The format {self.format} has no place for the field {name}.")
        arrays = {k: v.detach().squeeze(0).cpu().numpy() for k, v in arrays_of(data).items()}
        export = Export(arrays, space_of(data), data.matter, self.ghosts)
        if self.format == "grchombo":
            grchombo.require_writable(export)
        return export

    def write(self, data: Slice) -> None:
        """Write the slice, so that it is never seen half done."""
        export = self.export(data)
        for name in data.fields:
            if (stored := native.stored_name(name, self.format, data.matter)) != name:
                other = meaning(name, self.format) or "a name that the format needs"
                warn_of_clash(name, "your scalar field", other, f"Yours is written as {stored}.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._is_folder:
            self._write_folder(export)
            return
        with replacing(self.path) as temporary, temporary.open("w+b") as file:
            if self.path.suffix.lower() in _HDF5:
                with h5py.File(file, "w") as output:
                    _WRITERS[self.format](output, export)
            else:
                attributes, parameters = export.description()
                _write_npz(
                    file, attributes | parameters | export.others() | export.scalars("offshell")
                )

    def _write_folder(self, export: Export) -> None:
        """Name the files as the code itself would: by the iteration, or by the variable."""
        writers: dict[str, Callable[[h5py.File, Export], None]] = {"it_0.hdf5": _write_aurel}
        if self.format == "carpet":
            writers = {
                f"{name.partition('::')[2]}.xyz.h5": partial(carpet.write, fields={name: field})
                for name, field in carpet.variables(export).items()
            }
        temporary = self.path.with_name(f".{self.path.name}.{os.getpid()}.partial")
        temporary.mkdir()
        try:
            for name, write in writers.items():
                with h5py.File(temporary / name, "w") as file:
                    write(file, export)
            temporary.rename(self.path)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def write_slice(
    path: PathLike, data: Slice, *, format: str = "offshell", ghosts: int | None = None
) -> None:
    """Write a new `.npz` or HDF5 slice file. A single member is stored without a member axis.

    `format` may also be "carpet", "grchombo" or "aurel", the first two with a number of `ghosts`.
    For "carpet" and "aurel", a path with no suffix becomes a folder.
    """
    Target(Path(path), format, ghosts).write(data)
