"""The kind of space and its size, whatever its number of nodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from torch_offshell.errors import InputError, require_positive, unknown

Shape = tuple[int, int, int]
Box = tuple[float, float, float]
SPHERICAL = ("shell", "ball")
KINDS = ("torus", "slab", *SPHERICAL)
USUAL_STRETCH = 6.0
_MOST_STRETCH, _LEAST_NODES, _MOST_NODES = 20, 6, 512


def as_shape(n: int | Sequence[int]) -> Shape:
    """Read one count of points, or one for each axis."""
    counts = np.ravel(np.array(n, dtype=object)).tolist()
    if len(counts) not in (1, 3) or not all(isinstance(c, Integral) and int(c) > 0 for c in counts):
        raise InputError(f"n must be one whole number above zero, or three, but it is {n}.")
    nx, ny, nz = (int(count) for count in counts * (3 // len(counts)))
    return nx, ny, nz


def as_box(box: float | Sequence[float]) -> Box:
    """Read one period, or one for each axis."""
    periods = np.ravel(box)
    if len(periods) not in (1, 3) or periods.dtype.kind not in "iuf":
        raise InputError(f"box must be one length or three, but it is {box}.")
    x, y, z = (float(period) for period in np.broadcast_to(periods, 3))
    for period in (x, y, z):
        require_positive("box", period)
    return x, y, z


def names_in(box: Any) -> list[str]:
    """Return the parameters' names among a study's sides of the box."""
    return [*dict.fromkeys(side for side in box or () if isinstance(side, str))]


def box_of(box: Any, values: Mapping[str, Any], member: int = 0) -> list[float]:
    """Return a study's sides of the box, with one member's values in place of the names."""
    return [float(values[side][member]) if isinstance(side, str) else side for side in box]


@dataclass(frozen=True)
class Space:
    """A torus of the periods `box`, or a space whose x runs over an `extent`.

    A slab is periodic in y and z. A shell and a ball are spherically symmetric, with x the radius.
    """

    box: Box
    kind: str = "torus"
    extent: tuple[float, float] | None = None
    stretch: float | None = None

    @classmethod
    def of(
        cls,
        box: Any = 2 * math.pi,
        kind: str | None = None,
        extent: Any = None,
        stretch: float | None = None,
    ) -> "Space":
        """Check a user's values. The extent of a slab is by default from 0 to the box's side."""
        kind, periods = str(kind or "torus").lower(), as_box(box)
        if kind not in KINDS:
            raise unknown("space", kind, KINDS)
        if stretch is not None and kind != "ball":
            raise InputError(f"stretch applies only to a ball, but the space is a {kind}.")
        if kind == "torus":
            if extent is not None:
                raise InputError("A torus has no extent. Give its box, or choose another space.")
            return cls(periods)
        if extent is None and kind != "slab":
            raise InputError(
                f"A {kind} needs an extent: its {'radius' if kind == 'ball' else 'two radii'}."
            )
        ends = np.ravel((0, periods[0]) if extent is None else extent).tolist()
        ends = [0, *ends] if kind == "ball" and len(ends) == 1 else ends
        is_numeric = all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
        if len(ends) != 2 or not is_numeric or ends[0] >= ends[1]:
            wanted = "one radius above zero" if kind == "ball" else "two ends, the lesser first"
            raise InputError(f"The extent of a {kind} must be {wanted}, but it is {extent}.")
        if (kind == "ball" and ends[0] != 0) or (kind == "shell" and ends[0] <= 0):
            raise InputError("A ball begins at the radius 0, and a shell at a greater one.")
        if (
            kind == "ball"
            and not 0 <= (stretch := USUAL_STRETCH if stretch is None else stretch) <= _MOST_STRETCH
        ):
            raise InputError(f"stretch must lie from 0 to {_MOST_STRETCH}, but it is {stretch}.")
        length = float(ends[1] - ends[0])
        sides = (length, *periods[1:]) if kind == "slab" else (length, length, length)
        return cls(sides, kind, (float(ends[0]), float(ends[1])), stretch)

    @property
    def is_spherical(self) -> bool:
        """Whether it is a shell or a ball."""
        return self.kind in SPHERICAL

    def shape(self, n: int | Sequence[int]) -> Shape:
        """Read the numbers of nodes. In a shell or a ball one number counts those along x."""
        shape = as_shape([np.ravel(n)[0], 1, 1] if self.is_spherical and np.size(n) == 1 else n)
        if self.is_spherical and shape[1:] != (1, 1):
            raise InputError(
                f"In a {self.kind}, n is one number: the nodes along the radius. It is {n}."
            )
        if self.kind != "torus" and not _LEAST_NODES <= shape[0] <= _MOST_NODES:
            raise InputError(
                f"A {self.kind} needs from {_LEAST_NODES} to {_MOST_NODES} nodes along x, "
                f"but n gives {shape[0]}."
            )
        return shape

    def settings(self) -> dict[str, Any]:
        """Return what a file needs besides the box, which for a torus is nothing."""
        if self.extent is None:
            return {}
        stretch = {} if self.stretch is None else {"stretch": self.stretch}
        return {"space": self.kind, "extent": list(self.extent), **stretch}
