"""A lapse or a shift that never changes."""

from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.system import FIXED, TRIVIAL

SLICINGS.add("geodesic", TRIVIAL)
SLICINGS.add("fixed", FIXED)
SHIFTS.add("zero", TRIVIAL)
SHIFTS.add("fixed", FIXED)
