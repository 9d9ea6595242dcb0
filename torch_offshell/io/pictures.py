"""`pictures.npz`: planes through a few members' fields at some times, for the report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_offshell.io.files import FORMAT, replacing
from torch_offshell.io.results import Array

Pictures = dict[tuple[int, int], dict[str, Array]]
"""By (member, report time's number), a plane of each field by its name."""

_FILE = "pictures.npz"


def to_arrays(pictures: Pictures) -> dict[str, Array]:
    """Name each plane."""
    return {
        f"image_{member}_{step}_{name}": plane
        for (member, step), planes in pictures.items()
        for name, plane in planes.items()
    }


def from_arrays(arrays: Mapping[str, Array]) -> Pictures:
    """Undo `to_arrays`, passing over other arrays."""
    pictures: Pictures = {}
    for key in (key for key in arrays if key.startswith("image_")):
        _, member, step, name = key.split("_", 3)
        pictures.setdefault((int(member), int(step)), {})[name] = arrays[key]
    return pictures


def write_pictures(folder: Path, pictures: Pictures) -> None:
    """Write the file into a run's folder."""
    arrays: dict[str, Any] = {"format": FORMAT, **to_arrays(dict(sorted(pictures.items())))}
    with replacing(folder / _FILE) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_pictures(folder: Path) -> Pictures:
    """Return a run's pictures. One of format 1 has none."""
    if not (folder / _FILE).is_file():
        return {}
    with np.load(folder / _FILE, allow_pickle=False) as archive:
        return from_arrays(archive)
