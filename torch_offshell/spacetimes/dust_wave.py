"""Dust with Λ: the decaying mode of a Szekeres solution, with κ = 1."""

import math

from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import SPACETIMES, Fields, Spacetime, diagonal


def fields(
    domain: Domain, t: Array, amplitude: Tensor, Lambda: Tensor, w: Tensor, direction: str
) -> Fields:
    """Along z: ds² = -dt² + a² (dx² + dy² + Z² dz²), and ρ = Λ / (Z sinh² s).

    Here s = 1 + sqrt(3Λ/4) t, a³ = sinh² s / sinh² 1 and Z = 1 + amplitude sin kz coth s.
    """
    if w.any():
        raise InputError("The data dust-wave is dust, so its w must be 0.")
    axis, rate = "xyz".index(direction), (0.75 * Lambda).sqrt()
    s = 1 + rate * to_device(t, Lambda).view(-1, 1, 1, 1)
    wave = amplitude * (domain.coordinates[axis] * (2 * math.pi / domain.box[axis])).sin()
    Z, Z_rate = 1 + wave / s.tanh(), -rate * wave / s.sinh() ** 2
    a_squared, hubble = (s.sinh() / math.sinh(1)) ** (4 / 3), 2 / 3 * rate / s.tanh()
    g, growth = [a_squared] * 3, [hubble] * 3
    g[axis], growth[axis] = a_squared * Z * Z, hubble + Z_rate / Z
    K = (-part * rate for part, rate in zip(g, growth, strict=True))
    return Fields(diagonal(*g), diagonal(*K), matter={"rho": Lambda / (Z * s.sinh() ** 2)})


SPACETIMES.add(
    "dust-wave",
    Spacetime(
        fields,
        n=(32, 1, 1),
        box=2 * math.pi,
        parameters={"amplitude": 0.2, "Lambda": 1.0, "w": 0.0},
        directions=("x", "y", "z"),
        bounds={"amplitude": (-math.tanh(1), math.tanh(1)), "Lambda": (0.0, math.inf)},
    ),
)
