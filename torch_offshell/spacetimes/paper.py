"""Brown and Lowe's data: a flat metric, with a curvature that violates the constraints."""

import math

from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import FLAT, SPACETIMES, Fields, Spacetime


def fields(domain: Domain, t: Array, A: Tensor, eps1: Tensor, eps2: Tensor) -> Fields:
    """K_xx = A / 3 and K_xy = ε1 cos² z + ε2 cos x cos y, and cyclically, in a box of 2π."""
    x, y, z = (
        (coordinate * (2 * math.pi / period)).cos()
        for coordinate, period in zip(domain.coordinates, domain.box, strict=True)
    )
    xy, yz, zx = (eps1 * c * c + eps2 * a * b for a, b, c in ((x, y, z), (y, z, x), (z, x, y)))
    return Fields(FLAT, [A / 3, xy, zx, A / 3, yz, A / 3])


SPACETIMES.add(
    "paper",
    Spacetime(
        fields,
        n=(20, 20, 20),
        box=2 * math.pi,
        parameters={"A": 0.02, "eps1": 0.01, "eps2": 0.0005},
        is_exact=False,
    ),
)
