"""What a new kind of matter needs to import."""

from torch_offshell.relativity.matter.matter import KINDS
from torch_offshell.relativity.parts import MatterPart
from torch_offshell.relativity.stage import Stage, Variables

Kind = MatterPart[Stage]
__all__ = ["KINDS", "Kind", "Variables"]
