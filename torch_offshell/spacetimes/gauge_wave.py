"""Flat spacetime in coordinates that carry a travelling wave."""

from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.plane_wave import DIRECTIONS, outer, perturb, plane_wave
from torch_offshell.spacetimes.spacetime import FLAT, SPACETIMES, ZERO, Fields, Spacetime


def fields(domain: Domain, t: Array, amplitude: Tensor, direction: str) -> Fields:
    """Along x: g_xx = α² = 1 - b and K_xx = -c / α."""
    b, c, normal = plane_wave(domain, t, amplitude, direction)
    alpha = (1 - b).sqrt()
    return Fields(perturb(FLAT, -b, outer(normal)), perturb(ZERO, -c / alpha, outer(normal)), alpha)


SPACETIMES.add(
    "gauge-wave",
    Spacetime(
        fields,
        n=(40, 1, 1),
        parameters={"amplitude": 0.1},
        slicings=("harmonic",),
        shifts=("zero", "fixed", "harmonic"),
        directions=DIRECTIONS,
        bounds={"amplitude": (-1.0, 1.0)},
    ),
)
