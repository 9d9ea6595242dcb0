"""Which datasets a Carpet folder holds, and in which files."""

import re
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import h5py

from torch_offshell.errors import InputError
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.slices.cactus import our_name
from torch_offshell.relativity.tensors import PAIRS

GLOBALS = "Parameters and Global Attributes"
_DATASET = re.compile(
    r"(?P<thorn>\w+)::(?P<variable>[\w\[\]]+) it=(?P<iteration>\d+) tl=0"
    r"( m=(?P<map>\d+))?( rl=(?P<level>\d+))?( c=\d+)?"
)
_PROCESS = re.compile(r"\.file_\d+")
_NOT_3D = re.compile(r"\.(idx|[xyzd]|xy|xz|yz)(\.|$)")

Pieces = list[h5py.Dataset]


@dataclass
class Output:
    """One file, or the set that several processes write: pieces by level, iteration and name."""

    files: list[Path] = field(default_factory=list)
    pieces: dict[tuple[int, int, str], Pieces] = field(default_factory=lambda: defaultdict(list))
    others: set[str] = field(default_factory=set)

    def names(self) -> set[str]:
        """Return the variables that it has at any time."""
        return {name for _, _, name in self.pieces}

    def add(self, path: Path, file: h5py.File) -> None:
        """Enter a file's three-dimensional datasets."""
        self.files.append(path)
        for match in filter(None, map(_DATASET.fullmatch, file)):
            name = our_name(match["thorn"], match["variable"])
            if name is None:
                self.others.add(match["variable"])
            elif int(match["map"] or 0):
                raise InputError(f"it uses several patches ({match.string!r}). Only one is read.")
            elif (dataset := file[match.string]).ndim == 3:
                self.pieces[int(match["level"] or 0), int(match["iteration"]), name].append(dataset)


def _set_of(path: Path) -> Path:
    return path.parent / _PROCESS.sub("", path.name)


def _candidates(path: Path) -> list[Path]:
    """List the files that may belong with `path`, later restarts last."""
    places = ["", "output-[0-9]*/", "output-[0-9]*/*/"] if path.is_dir() else [""]
    folder = path if path.is_dir() else path.parent
    found = (
        f for place in places for end in ("h5", "hdf5") for f in folder.glob(f"{place}*.{end}")
    )
    named = [path] * path.is_file()
    is_checkpoint = ".chkpt" in path.name

    def belongs(file: Path) -> bool:
        is_other = ".chkpt" in file.name or _NOT_3D.search(file.name) or is_checkpoint
        is_link = any(part.endswith("-active") for part in file.relative_to(folder).parts)
        return _set_of(file) == _set_of(path) or not (is_other or is_link)

    return sorted({*filter(belongs, found), *named})


def is_carpet(path: Path) -> bool:
    """Whether a file's datasets are named as Carpet names them."""
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return any(map(_DATASET.fullmatch, file))


def catalogue(path: Path, stack: ExitStack) -> tuple[list[Output], list[Path]]:
    """Return the outputs that belong with a file or folder, and the files that cannot be read.

    A named file's own output comes first. Files beside it count only if they add other variables.
    """
    outputs: dict[Path, Output] = defaultdict(Output)
    unreadable = []
    for candidate in _candidates(path):
        try:
            file = stack.enter_context(open_hdf5(candidate))
            if candidate == path and "format" in file.attrs and len(file) > len(PAIRS) * 2:
                (whole := Output()).add(path, file)
                return [whole], []  # We wrote the whole slice into this one file.
            outputs[_set_of(candidate)].add(candidate, file)
        except (OSError, KeyError, RuntimeError):
            if candidate == path:
                raise
            unreadable.append(candidate)
    if path.is_dir():
        return list(outputs.values()), unreadable
    own = outputs.pop(_set_of(path))
    return [own, *(o for o in outputs.values() if not o.names() & own.names())], unreadable
