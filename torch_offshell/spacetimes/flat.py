"""Flat space at rest, on which formulas build."""

import math

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.space import KINDS
from torch_offshell.spacetimes.spacetime import FLAT, SPACETIMES, ZERO, Fields, Spacetime


def fields(domain: Domain, t: Array) -> Fields:
    """Minkowski space."""
    return Fields(FLAT, ZERO)


SPACETIMES.add(
    "flat",
    Spacetime(
        fields,
        n=(20, 20, 20),
        box=2 * math.pi,
        varies=False,
        slicings=("geodesic", "fixed", "harmonic", "1+log", "cosmic"),
        spaces=KINDS,
        is_static=True,
    ),
)
