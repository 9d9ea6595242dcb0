"""The solver's effort between two report times."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch

from torch_offshell.evolution.records import Mask, Record, Table
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.solvers.implicit import SolveReport

SHARE = "correction_share"
"""The size of what the correction adds, over that of York's rates."""


@dataclass(frozen=True)
class Effort(Record):
    """The count of solves and iterations, and the worst residual, obstruction and `SHARE`."""

    solves: Array
    iterations: Array
    residual: Array
    obstruction: Array
    share: Array

    @classmethod
    def none(cls, count: int) -> "Effort":
        """Return the totals of no solves."""
        return cls(*np.zeros((5, count)))

    def plus(self, reports: list[SolveReport], share: Array | float) -> "Effort":
        """Return the totals with these solves."""
        worst = self.obstruction
        if obstructions := [r.obstruction for r in reports if r.obstruction is not None]:
            worst = reduce(np.maximum, to_host(torch.stack(obstructions)), worst)
        iterations = self.iterations + sum(report.iterations for report in reports)
        residual = reduce(np.maximum, (report.residual for report in reports), self.residual)
        return Effort(
            self.solves + len(reports), iterations, residual, worst, np.maximum(self.share, share)
        )

    def restarted(self, who: Mask) -> "Effort":
        """Return the totals, with none for these members."""
        return Effort.none(len(who)).where(who, self) if who.any() else self

    def columns(self) -> Table:
        """Return its part of a row, with the mean iterations a solve."""
        iterations = self.iterations / np.maximum(self.solves, 1)
        return {
            "iterations": iterations,
            "residual": self.residual,
            "obstruction": self.obstruction,
            SHARE: self.share,
        }
