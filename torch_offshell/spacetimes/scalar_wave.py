"""A standing wave of gravity and a scalar field with V = V0 exp(slope φ), with κ = 1.

Along z, with c the slope, n the wave number, and b, u and F functions of T:

    ds² = e^f (-dT² + dz²) + e^b (e^p dx² + e^-p dy²)
    p = √2 u sin nz       φ = u cos nz - c b / 2       f = F - c u cos nz
    b'' = 2W - b'²        u'' = -b' u' - n² u          W = V0 exp(F - c² b / 2)
    b' F' = 2W + (c²/4 - 1/2) b'² + u'² + n² u²

It starts with b' = 1/2, u = amplitude and the rest zero. Our time is harmonic, dT = e^b dt.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import SPACETIMES, Fields, Spacetime, diagonal

_SEGMENT = 0.25
_LONGEST_B = 12.0
"""Harmonic time runs out as b grows without bound, and past this the solution is not followed."""


def _derivatives(y: Array, V0: float, c: float, n: float) -> Array:
    """Return the derivatives by T of (b, b', u, u', F)."""
    b, b1, u, u1, F = y
    W = V0 * np.exp(F - c * c * b / 2)
    F1 = (2 * W + (c * c / 4 - 0.5) * b1 * b1 + u1 * u1 + n * n * u * u) / b1
    return np.array([b1, 2 * W - b1 * b1, u1, -b1 * u1 - n * n * u, F1])


@lru_cache(maxsize=4096)
def _segment(index: int, amplitude: float, *constants: float) -> Callable[[float], Array]:
    """Integrate one segment of time, so that a value does not depend on what was asked before."""
    from scipy.integrate import solve_ivp  # Slow to import.

    start, y = index * _SEGMENT, np.array([0, 0.5, amplitude, 0, 0])
    for earlier in range(index):
        y = _segment(earlier, amplitude, *constants)((earlier + 1) * _SEGMENT)
    if not np.isfinite(y).all():
        return lambda t: y

    def is_lost(t: float, y: Array) -> float:
        return float(_LONGEST_B - abs(y[0]))

    is_lost.terminal = True  # type: ignore[attr-defined]
    found = solve_ivp(
        lambda t, y: np.exp(y[0]) * _derivatives(y, *constants),
        (start, start + _SEGMENT),
        y,
        method="DOP853",
        dense_output=True,
        events=is_lost,
        rtol=1e-13,
        atol=1e-15,
    )
    return lambda t: found.sol(t) if t <= found.t[-1] else np.full(5, np.nan)


def fields(
    domain: Domain, t: Array, amplitude: Tensor, V0: Tensor, slope: Tensor, direction: str
) -> Fields:
    """Evaluate the solution of the ordinary equations."""
    if any(parameter.requires_grad for parameter in (amplitude, V0, slope)):
        raise InputError(
            "SciPy integrates the data scalar-wave, so its parameters have no gradient."
        )
    axis = "xyz".index(direction)
    n, members = 2 * math.pi / domain.box[axis], []
    for time, first_u, *constants in zip(
        t, *(to_host(v.flatten()) for v in (amplitude, V0, slope)), strict=True
    ):
        y = _segment(int(time / _SEGMENT), first_u, *constants, n)(time)
        members.append([*y, _derivatives(y, constants[0], constants[1], n)[-1]])
    b, b1, u, u1, F, F1 = to_device(members, slope).T.reshape(6, -1, 1, 1, 1)
    cosine, sine = (
        (n * domain.coordinates[axis]).cos(),
        math.sqrt(2) * (n * domain.coordinates[axis]).sin(),
    )
    logarithms = [F - slope * u * cosine, b + u * sine, b - u * sine]
    growth = [F1 - slope * u1 * cosine, b1 + u1 * sine, b1 - u1 * sine]
    lapse = (logarithms[0] / 2).exp()
    g = [logarithms[(a - axis) % 3].exp() for a in range(3)]
    K = [-g[a] * growth[(a - axis) % 3] / (2 * lapse) for a in range(3)]
    matter = {"phi": u * cosine - slope * b / 2, "phi_dot": (u1 * cosine - slope * b1 / 2) / lapse}
    return Fields(diagonal(*g), diagonal(*K), lapse * b.exp(), matter=matter)


SPACETIMES.add(
    "scalar-wave",
    Spacetime(
        fields,
        n=(24, 1, 1),
        box=2 * math.pi,
        parameters={"amplitude": 0.3, "V0": 0.05, "slope": -1.0},
        slicings=("harmonic",),
        directions=("x", "y", "z"),
        potential="V0 * exp(slope * phi)",
    ),
)
