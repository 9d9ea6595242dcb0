"""The profile that the gauge waves and the linear wave share."""

import math
from collections.abc import Sequence

from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.relativity.tensors import PAIRS

DIRECTIONS = ("x", "y", "z", "xy", "xz", "yz", "xyz")


def plane_wave(
    domain: Domain, t: Array, amplitude: Tensor, direction: str
) -> tuple[Tensor, Tensor, list[float]]:
    """Return b = A sin k(n·x - t), c = -∂t b / 2, and the unit vector n.

    One wavelength fits along each axis that `direction` names.
    """
    wave_vector = [
        2 * math.pi / period if name in direction else 0.0
        for name, period in zip("xyz", domain.box, strict=True)
    ]
    k = math.hypot(*wave_vector)
    phase = to_device(-k * t, amplitude).view(-1, 1, 1, 1)
    for component, coordinate in zip(wave_vector, domain.coordinates, strict=True):
        if component:
            phase = phase + component * coordinate
    normal = [component / k for component in wave_vector]
    return amplitude * phase.sin(), amplitude * (k / 2) * phase.cos(), normal


def outer(vector: Sequence[float]) -> list[float]:
    """Return the six components of v_a v_b."""
    return [vector[a] * vector[b] for a, b in PAIRS]


def perturb(
    base: Sequence[Tensor | float], size: Tensor, shape: Sequence[float]
) -> list[Tensor | float]:
    """Return base + size * shape, leaving alone the components that `shape` does not have."""
    return [old + size * part if part else old for old, part in zip(base, shape, strict=True)]
