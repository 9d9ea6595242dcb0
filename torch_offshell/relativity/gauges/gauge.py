"""The registries of the slicings and the shifts that have names."""

from torch_offshell.registry import Registry
from torch_offshell.relativity.parts import GaugePart
from torch_offshell.relativity.stage import Stage

Gauge = GaugePart[Stage]
SLICINGS: Registry[Gauge] = Registry("slicing", __package__)
SHIFTS: Registry[Gauge] = Registry("shift", __package__)
