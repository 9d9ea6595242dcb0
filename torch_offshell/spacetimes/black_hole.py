"""A Schwarzschild black hole in Kerr-Schild coordinates, which cross its horizon at r = 2 mass."""

import math

from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import SPACETIMES, Fields, Spacetime, diagonal


def fields(domain: Domain, t: Array, mass: Tensor) -> Fields:
    """With h = 2 mass / r: g_xx = 1 / α² = 1 + h, β^x = h α², and K_yy = α h / r."""
    r = domain.coordinates[0]
    h = 2 * mass / r
    alpha = (1 + h).rsqrt()
    across = alpha * h / r
    K = diagonal(-across * (1 + h / 2), across, across)
    return Fields(diagonal(1 + h, 1.0, 1.0), K, alpha, (h / (1 + h), 0.0, 0.0))


SPACETIMES.add(
    "black-hole",
    Spacetime(
        fields,
        n=(32, 1, 1),
        parameters={"mass": 1.0},
        slicings=("harmonic", "1+log"),
        shifts=("fixed",),
        bounds={"mass": (0.0, math.inf)},
        spaces=("shell",),
        extent=(1.8, 12.0),
        is_static=True,
    ),
)
