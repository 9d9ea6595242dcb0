"""Finding one period in fields whose file does not say where it ends."""

import numpy as np
import torch

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.spectra import roughness

_MOST_IMAGES = 11
"""Five boundary points on each side, and a repeated endpoint."""


def repeats(fields: Array, axis: int, period: int) -> bool:
    """Whether fields, as (variable, x, y, z), repeat after this many points of axis 0, 1 or 2."""
    planes = np.moveaxis(fields, axis + 1, 0)
    return bool(np.abs(planes[period:] - planes[:-period]).max() <= 1e-13 * np.abs(fields).max())


def varies(fields: Array, axis: int) -> bool:
    """Whether anything changes along an axis."""
    return fields.shape[axis + 1] > 1 and not repeats(fields, axis, 1)


def repeats_endpoint(fields: Array, axis: int) -> bool:
    """Whether the last plane copies the first, and is not just equal to it by a symmetry."""
    if not (varies(fields, axis) and repeats(fields, axis, fields.shape[axis + 1] - 1)):
        return False
    lines = torch.from_numpy(np.array(np.moveaxis(fields, axis + 1, -1), np.float64, order="C"))
    return bool(roughness(lines[..., :-1]) < roughness(lines))


def count_images(fields: Array) -> list[int]:
    """Count the points on each axis that are periodic copies, by comparing the two ends.

    Along an axis on which nothing varies, the other axes' count is used.
    """
    images: dict[int, int] = {}
    for axis, size in enumerate(fields.shape[1:]):
        if varies(fields, axis):
            overlaps = range(min(_MOST_IMAGES, size - 2), 1, -1)
            found = [overlap for overlap in overlaps if repeats(fields, axis, size - overlap)]
            endpoint = int(repeats_endpoint(fields, axis))
            # Data with several waves in the box repeats early too. Three ghost points are usual.
            images[axis] = min(found, key=lambda overlap: abs(overlap - 6.4), default=endpoint)
    usual = max(images.values(), default=0)
    return [min(images.get(axis, usual), size - 1) for axis, size in enumerate(fields.shape[1:])]


def with_ghosts(field: Array, ghosts: int) -> Array:
    """Add periodic copies at both ends of the last three axes."""
    return np.pad(field, [(0, 0)] * (field.ndim - 3) + [(ghosts, ghosts)] * 3, mode="wrap")


def shifted(field: Array, cells: float) -> Array:
    """Interpolate spectrally to points that lie further along each of the last three axes.

    The Nyquist mode has no phase to turn. It is kept as it is, so that a shift can be undone.
    """
    for axis in (-3, -2, -1) if cells else ():
        count = field.shape[axis]
        modes = np.arange(count // 2 + 1)
        phase = np.exp(2j * np.pi * cells * np.where(2 * modes == count, 0, modes) / count)
        lines = np.fft.irfft(np.fft.rfft(np.moveaxis(field, axis, -1)) * phase, count)
        field = np.moveaxis(lines, -1, axis)
    return field
