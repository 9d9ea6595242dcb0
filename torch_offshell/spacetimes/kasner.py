"""Kasner's homogeneous vacuum, expanding from the time 1."""

from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.spacetimes.spacetime import SPACETIMES, Fields, Spacetime, diagonal


def fields(domain: Domain, t: Array, kasner_u: Tensor) -> Fields:
    """g_ii = T^(2 p_i) with T = 1 + t, and p = (-u, 1 + u, u + u²) / (1 + u + u²)."""
    u, T = kasner_u, to_device(1 + t, kasner_u).view(-1, 1, 1, 1)
    exponents = [numerator / (1 + u + u * u) for numerator in (-u, 1 + u, u + u * u)]
    return Fields(
        diagonal(*(T ** (2 * p) for p in exponents)),
        diagonal(*(-p * T ** (2 * p - 1) for p in exponents)),
    )


SPACETIMES.add("kasner", Spacetime(fields, n=(1, 1, 1), parameters={"kasner_u": 2.0}))
