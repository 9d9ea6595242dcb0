"""A lapse or a shift that never changes."""

from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS, Gauge


class Fixed(Gauge):
    """The data's own, for ever."""

    is_recordable = True


class Trivial(Fixed):
    """α = 1, or β = 0."""

    is_trivial = True


SLICINGS.add("geodesic", Trivial())
SLICINGS.add("fixed", Fixed())
SHIFTS.add("zero", Trivial())
SHIFTS.add("fixed", Fixed())
