"""The polarised Gowdy wave, a strong standing wave along z in a universe that expands with T."""

import math

import numpy as np
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import SPACETIMES, Fields, Spacetime, diagonal

_DIRECTIONS = ("z", "x", "y")
_COLLAPSE_START = 9.875320582909826
"""The twentieth zero of J0(2πT). There the lapse is uniform."""


def _bessel(x: Array | float) -> tuple[Array, Array]:
    """Return J_0 and J_1. PyTorch's are good to only 5e-7."""
    from scipy.special import j0, j1  # Slow to import.

    return j0(x), j1(x)


def _uniform_lambda(T: Array | float) -> Array:
    """The part of λ that does not depend on z."""
    (J0, J1), pi = _bessel(2 * np.pi * T), np.pi
    first_0, first_1 = _bessel(2 * pi)
    start = 2 * pi**2 * (first_0**2 + first_1**2) - pi * first_0 * first_1
    return np.asarray(2 * pi**2 * T**2 * (J0**2 + J1**2) - start)


def _at_time(
    domain: Domain, time: Array, direction: str
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Return the diagonals of g and K, and the lapse a, on the slices of constant T."""
    axis = "xyz".index(direction)
    if domain.box[axis] != 1 and not domain.axes[axis].has_walls:
        raise InputError(
            f"The Gowdy wave has the period 1 along {direction}, but box gives {domain.box[axis]}."
        )
    z, k = domain.coordinates[axis], 2 * math.pi
    values = [time, *_bessel(k * time), _uniform_lambda(time)]
    T, J0, J1, uniform = to_device(values, z).view(4, -1, 1, 1, 1)
    cosine = (k * z).cos()
    P, P_T, P_z = J0 * cosine, -k * J1 * cosine, -k * J0 * (k * z).sin()
    lambda_T = T * (P_T**2 + P_z**2)
    a = T**-0.25 * ((uniform - k * T * J0 * J1 * cosine**2) / 4).exp()
    g = [T * P.exp(), T * (-P).exp(), a * a]
    growth = [1 / T + P_T, 1 / T - P_T, (lambda_T - 1 / T) / 2]
    g, growth = ([each[(i - axis - 1) % 3] for i in range(3)] for each in (g, growth))
    return g, [-part * rate / (2 * a) for part, rate in zip(g, growth, strict=True)], a


def expanding(domain: Domain, t: Array, direction: str) -> Fields:
    """T = 1 + t, with α = a."""
    g, K, a = _at_time(domain, 1 + t, direction)
    return Fields(diagonal(*g), diagonal(*K), a)


def collapsing(domain: Domain, t: Array, direction: str) -> Fields:
    """T = T0 exp(-c t), which is harmonic time. Then α = c T a, and c makes it 1 at the start."""
    start = _COLLAPSE_START
    c = float(start**-0.75 * np.exp(-_uniform_lambda(start) / 4))
    T = start * np.exp(-c * t)
    g, K, a = _at_time(domain, T, direction)
    alpha = to_device(c * T, a).view(-1, 1, 1, 1) * a
    return Fields(diagonal(*g), diagonal(*(-part for part in K)), alpha)


SPACETIMES.add(
    "gowdy-expanding",
    Spacetime(
        expanding, n=(1, 1, 32), slicings=("exact", "sqrt(det_g)/(1+t)"), directions=_DIRECTIONS
    ),
)
SPACETIMES.add(
    "gowdy-collapsing",
    Spacetime(collapsing, n=(1, 1, 32), slicings=("harmonic",), directions=_DIRECTIONS),
)
