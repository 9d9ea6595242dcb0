"""Flat spacetime under small noise in every variable, which is added as it is to any other data."""

from torch_offshell.spacetimes.flat import fields
from torch_offshell.spacetimes.spacetime import SPACETIMES, Spacetime

SPACETIMES.add(
    "robust-stability",
    Spacetime(
        fields,
        n=(24, 1, 1),
        slicings=("harmonic", "geodesic", "fixed", "1+log"),
        varies=False,
        noise=1e-10,
        is_static=True,
    ),
)
