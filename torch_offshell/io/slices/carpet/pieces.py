"""Joining the pieces of one of Carpet's variables, and finding its interior."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.slices.carpet.catalogue import GLOBALS, Pieces
from torch_offshell.io.slices.contents import as_text
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import require_loadable

_TRIPLE = r"\[(-?\d+),(-?\d+),(-?\d+)\]"
_ACTIVE = re.compile(f"/{_TRIPLE}:{_TRIPLE}/")


class Incomplete(InputError):
    """Part of an iteration is not there, perhaps because it is being written."""


@dataclass(frozen=True)
class Joined:
    """A variable as [x, y, z], and the bounds of its interior if the file states them."""

    values: Array
    spacing: Array
    corner: tuple[int, ...]
    interior: tuple[Any, Any] | None


def join(name: str, pieces: Pieces) -> Joined:
    """Join the processes' pieces, which may overlap in their ghost zones."""
    for piece in pieces:
        if lacking := {"origin", "delta"} - piece.attrs.keys():
            raise InputError(f"{piece.name[1:]!r} lacks the attribute {min(lacking)}.")
    spacing = np.asarray(pieces[0].attrs["delta"], dtype=np.float64)
    if not all(np.allclose(piece.attrs["delta"], spacing, rtol=1e-9, atol=0) for piece in pieces):
        raise InputError(f"it uses mesh refinement: {name} has several spacings.")
    origins = np.array([piece.attrs["origin"] for piece in pieces]) / spacing
    starts = np.rint(origins - origins.min(axis=0)).astype(np.int64)
    stops = starts + [piece.shape[::-1] for piece in pieces]
    require_loadable(int(np.prod(stops.max(axis=0), dtype=np.float64)), "it")
    values, depth = np.zeros(stops.max(axis=0)), np.full(stops.max(axis=0), -1, dtype=np.int8)
    boxes = []
    for piece, start, stop in zip(pieces, starts, stops, strict=True):
        own = _own_boxes(piece)
        boxes += [(start + low, start + high) for low, high in own or ()]
        ghosts = np.asarray(piece.attrs.get("cctk_nghostzones", [0, 0, 0]))
        # A piece's own points are never stale, so they take precedence over any ghost zone.
        rank = np.zeros(stop - start, dtype=np.int8)
        for low, high in [(ghosts, stop - start - ghosts)] if own is None else own:
            rank[tuple(map(slice, np.maximum(low, 0), np.maximum(high, 0)))] = 1
        target = tuple(map(slice, start, stop))
        values[target] = np.where(rank >= depth[target], piece[()].T, values[target])
        depth[target] = np.maximum(rank, depth[target])
    interior = None
    if boxes:
        interior = np.min([low for low, _ in boxes], 0), np.max([high for _, high in boxes], 0)
    needed = depth[tuple(map(slice, *interior))] if interior else depth
    if (needed < 0).any() or _lacks_a_side(pieces):
        raise Incomplete(f"part of the grid of {name} is missing. Is a .file_N.h5 absent?")
    corner = tuple(np.rint(2 * origins.min(axis=0)).astype(int).tolist())
    return Joined(values, spacing, corner, interior)


def _own_boxes(piece: Any) -> list[tuple[Any, Any]] | None:
    """Return the interior points that the attribute `active` lists, as indices of the piece."""
    if "active" not in piece.attrs or "iorigin" not in piece.attrs:
        return None
    found = np.array(_ACTIVE.findall(as_text(piece.attrs["active"])), dtype=np.int64)
    first, shape = np.asarray(piece.attrs["iorigin"]), piece.shape[::-1]
    corners = found.reshape(-1, 2, 3) - first + np.array([[0], [1]])
    return [(np.clip(low, 0, shape), np.clip(high, 0, shape)) for low, high in corners]


def _lacks_a_side(pieces: Pieces) -> bool:
    """Whether an axis has just one outer face, or a process's file is absent."""
    faces = np.any([piece.attrs.get("cctk_bbox", [0] * 6) for piece in pieces], axis=0)
    file = Path(pieces[0].file.filename)
    stated = pieces[0].file[GLOBALS].attrs if GLOBALS in pieces[0].file else {}
    count = int(np.ravel(stated.get("nioprocs", 1))[0]) if ".file_" in file.name else 0
    names = (re.sub(r"\.file_\d+", f".file_{index}", file.name) for index in range(count))
    is_lopsided = (faces[::2] != faces[1::2]).any()
    return bool(is_lopsided) or not all(file.with_name(name).exists() for name in names)
