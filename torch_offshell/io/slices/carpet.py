"""The Einstein Toolkit's Carpet HDF5 output, on one uniform level."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import require_loadable
from torch_offshell.relativity.tensors import PAIRS, SLOTS

_DATASET = re.compile(
    r"ADMBASE::(?P<variable>\w+) it=(?P<iteration>\d+) tl=0"
    r"( m=(?P<map>\d+))?( rl=(?P<level>\d+))?( c=\d+)?",
    re.IGNORECASE,
)
_METRIC, _CURVATURE = ([f"{t}{'xyz'[a]}{'xyz'[b]}" for a, b in PAIRS] for t in "gk")
_SHIFT = ["betax", "betay", "betaz"]
_VARIABLES = [*_METRIC, *_CURVATURE, "alp", *_SHIFT]
_MOST_IMAGES = 11
"""Five boundary points on each side, and a repeated endpoint."""


def is_carpet(path: Path) -> bool:
    """Whether this file, or any file in this folder, holds Carpet's ADM variables."""
    for candidate in _hdf5_files(path) if path.is_dir() else filter(h5py.is_hdf5, [path]):
        with h5py.File(candidate, "r") as file:
            if any(_DATASET.fullmatch(name) for name in file):
                return True
    return False


def _hdf5_files(folder: Path) -> Iterator[Path]:
    return filter(h5py.is_hdf5, sorted([*folder.glob("*.h5"), *folder.glob("*.hdf5")]))


def read(path: Path, iteration: int | None) -> dict[str, Any]:
    """Return the arguments of `Slice`, from all the files in the folder of `path`."""
    with ExitStack() as stack:
        pieces: dict[int, dict[str, list[h5py.Dataset]]] = defaultdict(lambda: defaultdict(list))
        for candidate in _hdf5_files(path if path.is_dir() else path.parent):
            file = stack.enter_context(h5py.File(candidate, "r"))
            for name in file:
                match = _DATASET.fullmatch(name)
                if not match or match["variable"] not in _VARIABLES or file[name].ndim != 3:
                    continue
                if int(match["level"] or 0) or int(match["map"] or 0):
                    raise InputError(
                        f"it uses mesh refinement or several patches ({name!r}). "
                        "Only one uniform level can be read."
                    )
                pieces[int(match["iteration"])][match["variable"]].append(file[name])
        chosen = _choose(pieces, iteration)
        require_loadable(sum(piece.size for group in chosen.values() for piece in group), "it")
        spacing = np.asarray(chosen["gxx"][0].attrs["delta"], dtype=np.float64)
        assembled = {name: _assemble(name, group, spacing) for name, group in chosen.items()}
    if len({(field.shape, corner) for field, corner in assembled.values()}) > 1:
        raise InputError("its variables do not all cover the same grid.")
    stacked = _without_images(np.stack([field for field, _ in assembled.values()]))
    fields = dict(zip(assembled, stacked, strict=True))
    return {
        "g": np.stack([fields[name] for name in _METRIC])[np.array(SLOTS)],
        "K": np.stack([fields[name] for name in _CURVATURE])[np.array(SLOTS)],
        "alpha": fields.get("alp"),
        "beta": np.stack([fields[name] for name in _SHIFT]) if "betax" in fields else None,
        "box": spacing * stacked.shape[1:],
    }


def _choose(
    pieces: dict[int, dict[str, list[h5py.Dataset]]], iteration: int | None
) -> dict[str, list[h5py.Dataset]]:
    """Return one iteration's datasets. It must have every variable that any iteration has."""
    seen = {name for variables in pieces.values() for name in variables}
    needed = {*_METRIC, *_CURVATURE, *seen, *(_SHIFT if seen & set(_SHIFT) else ())}
    whole = [number for number, variables in pieces.items() if needed <= variables.keys()]
    if iteration is None:
        iteration = max(whole or pieces, default=0)
    elif iteration not in pieces:
        raise InputError(f"it has no iteration {iteration}, only {sorted(pieces)}.")
    if iteration not in whole:
        missing = ", ".join(sorted(needed - pieces[iteration].keys()))
        raise InputError(f"the 3D output of {missing} is missing at iteration {iteration}.")
    return pieces[iteration]


def _assemble(
    name: str, pieces: list[h5py.Dataset], spacing: Array
) -> tuple[Array, tuple[int, ...]]:
    """Join the processes' components, which overlap in their ghost zones, into [x, y, z]."""
    if not all(np.allclose(piece.attrs["delta"], spacing, rtol=1e-9, atol=0) for piece in pieces):
        raise InputError(f"it uses mesh refinement: {name} has several spacings.")
    origins = np.array([piece.attrs["origin"] for piece in pieces]) / spacing
    starts = np.rint(origins - origins.min(axis=0)).astype(np.int64)
    stops = starts + [piece.shape[::-1] for piece in pieces]
    require_loadable(int(np.prod(stops.max(axis=0), dtype=np.float64)), "it")
    field, covered = np.zeros(stops.max(axis=0)), np.zeros(stops.max(axis=0), dtype=bool)
    # Ghost zones first, and then each component's own points, which are never stale.
    for ghosts_only in (True, False):
        for piece, start, stop in zip(pieces, starts, stops, strict=True):
            ghosts = np.asarray(piece.attrs.get("cctk_nghostzones", [0, 0, 0])) * (not ghosts_only)
            target = tuple(map(slice, start + ghosts, stop - ghosts))
            field[target] = piece[()].T[tuple(map(slice, ghosts, stop - start - ghosts))]
            covered[target] = True
    if not covered.all():
        raise InputError(f"part of the grid of {name} is missing. Is a .file_N.h5 absent?")
    return field, tuple(np.rint(2 * origins.min(axis=0)).astype(int).tolist())


def _without_images(fields: Array) -> Array:
    """Cut (variable, x, y, z) down to one period on each axis.

    The attributes do not say reliably how many boundary points there are: some writers count
    none, and some repeat the endpoint. But periodic boundary points are copies, so they are found
    by comparing the two ends. Along an axis on which nothing varies, the other axes' count is used.
    """
    tolerance = 1e-13 * np.abs(fields).max()

    def repeats(axis: int, count: int) -> bool:
        planes = np.moveaxis(fields, axis, 0)
        return bool(np.abs(planes[count:] - planes[:-count]).max() <= tolerance)

    images: dict[int, int] = {}
    for axis in (1, 2, 3):
        size = fields.shape[axis]
        if size > 1 and not repeats(axis, 1):
            overlaps = range(min(_MOST_IMAGES, size - 2), 0, -1)
            found = [overlap for overlap in overlaps if repeats(axis, size - overlap)]
            # Data with several waves in the box repeats early too. Three ghost points are usual.
            images[axis] = min(found, key=lambda overlap: abs(overlap - 6.4), default=0)
    usual = max(images.values(), default=0)
    for axis in (1, 2, 3):
        size, overlap = fields.shape[axis], images.get(axis, usual)
        overlap = min(overlap, size - 1)
        fields = fields.take(np.arange(size - overlap) + overlap // 2, axis=axis)
    return fields
