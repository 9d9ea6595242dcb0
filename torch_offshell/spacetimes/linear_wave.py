"""A weak plane gravitational wave. It solves the equations to first order in its amplitude."""

import numpy as np
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.plane_wave import DIRECTIONS, outer, perturb, plane_wave
from torch_offshell.spacetimes.spacetime import FLAT, SPACETIMES, ZERO, Fields, Spacetime


def fields(domain: Domain, t: Array, amplitude: Tensor, direction: str) -> Fields:
    """Along x: g_yy = 1 + b, g_zz = 1 - b, K_yy = c and K_zz = -c."""
    b, c, normal = plane_wave(domain, t, amplitude, direction)
    second = np.cross(normal, np.roll([1.0, 0.0, 0.0], "xyz".index(direction[-1]) + 1))
    second /= np.linalg.norm(second)
    plus = np.subtract(outer(np.cross(second, normal).tolist()), outer(second.tolist())).tolist()
    return Fields(perturb(FLAT, b, plus), perturb(ZERO, c, plus))


SPACETIMES.add(
    "linear-wave",
    Spacetime(
        fields,
        n=(16, 1, 1),
        parameters={"amplitude": 1e-8},
        slicings=("geodesic", "fixed", "harmonic", "1+log"),
        directions=DIRECTIONS,
        bounds={"amplitude": (-1.0, 1.0)},
    ),
)
