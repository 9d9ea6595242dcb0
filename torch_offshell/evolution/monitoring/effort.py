"""The solver's effort between two report times."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_offshell.evolution.records import Record, Table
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
            worst = np.maximum(worst, to_host(torch.stack(obstructions).amax(0)))
        iterations = self.iterations + sum(report.iterations for report in reports)
        residual = np.max([self.residual, *(report.residual for report in reports)], axis=0)
        return Effort(
            self.solves + len(reports), iterations, residual, worst, np.maximum(self.share, share)
        )

    def columns(self) -> Table:
        """Return its part of a row, with the mean iterations a solve."""
        iterations = self.iterations / np.maximum(self.solves, 1)
        return {
            "iterations": iterations,
            "residual": self.residual,
            "obstruction": self.obstruction,
            SHARE: self.share,
        }
