"""Reading a slice from a file of any format."""

import logging
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_offshell.errors import InputError
from torch_offshell.io.files import FORMAT, PathLike, require_format
from torch_offshell.io.slices import arrays, grchombo, openpmd, unsupported
from torch_offshell.io.slices.account import Account, account_of, in_words
from torch_offshell.io.slices.carpet import reading as carpet
from torch_offshell.io.slices.contents import Contents, Reader, Request
from torch_offshell.io.slices.layouts import geometry, reordered
from torch_offshell.io.slices.matter import matter_in
from torch_offshell.io.slices.periods import shifted
from torch_offshell.numerics.device import choose_device
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.slice import (
    Slice,
    arrays_of,
    one_member,
    space_of,
    unchecked_slice,
)

_OF_FILES_OR_FOLDERS: tuple[Reader, ...] = (carpet.read, openpmd.read, arrays.read_aurel)
_OF_FILES: tuple[Reader, ...] = (
    grchombo.read,
    arrays.read_matlab,
    arrays.read_hdf5,
    arrays.read_npz,
)
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)


def read_slice(
    path: PathLike,
    *,
    box: float | tuple[float, float, float] | None = None,
    iteration: int | None = None,
    level: int | None = None,
    axes: str | None = None,
    matter: Matter | None = None,
    device: str | torch.device = "auto",
    member: int | None = None,
) -> Slice:
    """Read a slice file, or another code's output given as its folder or one of its files.

    `box` and `matter` replace the file's own. `iteration` is the last by default, and `level` picks
    one level of a refined run. `axes`, such as "zyx", is the order of plain arrays' axes. `member`
    picks one of an ensemble. What was read and assumed goes to
    the logger `torch_offshell`, at the level INFO.
    """
    given: dict[str, Any] = {}
    if matter is not None:
        given = {"kappa": matter.kappa, "potential": matter.potential, "parameters": matter.values}
        given["scalars"] = matter.scalars
    request = Request(
        Path(path), box, iteration, level, axes, given, members=[member] * (member is not None)
    )
    data, account = read(request, device)
    logging.getLogger("torch_offshell").info("%s", in_words(path, account))
    return data if member is None else one_member(data, member)


def read(request: Request, device: str | torch.device) -> tuple[Slice, Account]:
    """Return the slice, and the account of what was read."""
    source, target = request.path, choose_device(device)
    if request.axes is not None and sorted(request.axes.lower()) != ["x", "y", "z"]:
        raise InputError(f"axes must order x, y and z, such as zyx, but it is {request.axes!r}.")
    if not source.exists():
        raise InputError(f"There is no file {source}.")
    try:
        contents = _contents(request)
        data = _slice_of(contents, request)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{source} is damaged or cannot be read: {error}") from None
    moved = {name: field.to(target) for name, field in arrays_of(data).items()}
    return unchecked_slice(moved, space_of(data), data.matter), account_of(contents, data)


def _contents(request: Request) -> Contents:
    readers = (*_OF_FILES_OR_FOLDERS, *(_OF_FILES if request.path.is_file() else ()))
    for reader in () if unsupported.is_unsupported(request.path) else readers:
        if contents := reader(request):
            return contents
    raise unsupported.refusal(request.path)


def _shared_box(contents: Contents, request: Request) -> Any:
    """A run whose box sweeps stores one for each member, but a `Slice` has only one."""
    box = contents.arrays.get("box")
    if box is None or np.ndim(box) != 2 or len(box) < 2 or np.size(box) == 3:
        return box
    used = box[np.isin(np.arange(len(box)), [*request.members])]
    if len(boxes := np.unique(used if len(used) else box, axis=0)) > 1:
        raise InputError(
            "its members differ in their boxes. Choose one with --member, or in a run --slice."
        )
    return boxes[0]


def _slice_of(contents: Contents, request: Request) -> Slice:
    require_format(np.asarray(contents.arrays.get("format", FORMAT)).tolist(), Path("it"))
    own = geometry(contents)
    matter, fields = matter_in(contents, request, own["g"].shape[-3:])
    box = _shared_box(contents, request) if request.box is None else request.box
    if box is None:
        contents.assumed.append("The file has no box, so the period is 2π (--box).")
    if request.axes is None and not contents.states_axes:
        contents.assumed.append("The arrays' axes are in the order x, y, z (--axes).")

    def placed(array: Any) -> Any:
        array = reordered(array, (request.axes or "xyz").lower())
        return array if array is None else shifted(array, -contents.cell_shift)

    own = {name: placed(array) for name, array in own.items()}
    fields = {name: placed(array) for name, array in fields.items()}
    space = {}
    if "format" in contents.arrays:  # Another code's entry of such a name means something else.
        space = {
            k: contents.arrays[k].tolist()
            for k in ("space", "extent", "stretch")
            if k in contents.arrays
        }
    return Slice(
        **own, box=2 * np.pi if box is None else box, matter=matter, fields=fields, **space
    )
