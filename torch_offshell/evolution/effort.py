"""The solver's effort between two report times."""

import numpy as np
import torch

from torch_offshell.evolution.batch import Mask, Table
from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.solvers.implicit import SolveReport


def no_effort(members: int) -> Table:
    """Return the totals of no solves."""
    return {name: np.zeros(members) for name in ("solves", "iterations", "residual", "obstruction")}


def add_effort(totals: Table, reports: list[SolveReport], fresh: Mask) -> Table:
    """Return the totals with these solves, starting anew for the `fresh` members."""
    totals = {name: np.where(fresh, 0, column) for name, column in totals.items()}
    if reports:
        totals["solves"] += len(reports)
        totals["iterations"] += sum(report.iterations for report in reports)
        totals["residual"] = np.max([totals["residual"], *(r.residual for r in reports)], axis=0)
    if obstructions := [r.obstruction for r in reports if r.obstruction is not None]:
        worst = to_host(torch.stack(obstructions).amax(0))
        totals["obstruction"] = np.maximum(totals["obstruction"], worst)
    return totals


def effort_columns(totals: Table) -> Table:
    """Return the mean iterations a solve, the worst residual and the worst obstruction."""
    return totals | {"iterations": totals["iterations"] / np.maximum(totals["solves"], 1)}
