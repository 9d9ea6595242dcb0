"""Flat spacetime in Kerr-Schild form, where the gauge wave has a shift."""

from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.plane_wave import DIRECTIONS, outer, perturb, plane_wave
from torch_offshell.spacetimes.spacetime import FLAT, SPACETIMES, ZERO, Fields, Spacetime


def fields(domain: Domain, t: Array, amplitude: Tensor, direction: str) -> Fields:
    """Along x: g_xx = 1 / α² = 1 + b, K_xx = -c α and β^x = -b α²."""
    b, c, normal = plane_wave(domain, t, amplitude, direction)
    alpha = (1 + b).rsqrt()
    return Fields(
        perturb(FLAT, b, outer(normal)),
        perturb(ZERO, -c * alpha, outer(normal)),
        alpha,
        perturb(ZERO[:3], -b / (1 + b), normal),
    )


SPACETIMES.add(
    "shifted-gauge-wave",
    Spacetime(
        fields,
        n=(32, 1, 1),
        parameters={"amplitude": 0.5},
        slicings=("harmonic",),
        shifts=("exact", "harmonic"),
        directions=DIRECTIONS,
        bounds={"amplitude": (-1.0, 1.0)},
    ),
)
