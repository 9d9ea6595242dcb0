"""Flat spacetime under small noise in every variable."""

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.grid import Grid
from torch_offshell.spacetimes.spacetime import FLAT, ZERO, Fields, Spacetime


def fields(grid: Grid, t: Array) -> Fields:
    """Minkowski space. The noise is added as it is to any other data."""
    return Fields(FLAT, ZERO)


ROBUST_STABILITY = Spacetime(
    fields,
    n=(24, 1, 1),
    slicings=("harmonic", "geodesic", "fixed", "1+log"),
    noise=1e-10,
)
