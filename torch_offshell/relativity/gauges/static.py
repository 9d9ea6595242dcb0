"""A lapse or a shift that never changes."""

from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS, Gauge


class Trivial(Gauge):
    """α = 1, or β = 0."""

    is_trivial = True


SLICINGS.add("geodesic", Trivial())
SLICINGS.add("fixed", Gauge())
SHIFTS.add("zero", Trivial())
SHIFTS.add("fixed", Gauge())
