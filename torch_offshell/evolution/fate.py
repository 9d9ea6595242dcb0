"""Whether a member can go on, and if not, why."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_offshell.evolution.schedule import MAX_STEPS
from torch_offshell.evolution.vitals import Vitals
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.gmres import CONVERGED, NOT_FINITE, STATUS_NAMES
from torch_offshell.relativity.correction import SolveReport

RUNNING, FINISHED = "running", "finished"
COLLAPSED, UNSTABLE, UNSOLVED = "collapsed", "unstable", "unsolved"

MAX_LAW_SUBSTEPS = 10_000
_MAX_PACE_GROWTH = 50
_RUNAWAY_GROWTH = 100
_RUNAWAY_SIZE = 10
_DEGENERATE = 0.05
"""A slice is degenerating once its least det g has fallen to this fraction of the first."""


def baseline(vitals: Vitals, lowest_k_squared: Array) -> Array:
    """Return what later slices are compared with, as (member, 5).

    The last column is the least det g that a trusted slice has had, and is kept up to date.
    """
    first = [vitals.violation, vitals.pace, vitals.least_det, lowest_k_squared]
    return np.stack([*first, vitals.least_det], axis=1)


def _is_trusted(vitals: Vitals, baseline: Array) -> NDArray[np.bool_]:
    """A slice that is mostly violation says nothing about the spacetime."""
    return vitals.l2_h <= np.maximum(vitals.curvature, baseline[:, 0])


@dataclass
class Attempt:
    """One step of some members: their vitals before and after it, and its solves.

    Making one judges the step, and brings `baseline` up to date.
    """

    before: Vitals
    after: Vitals
    reports: list[SolveReport]
    baseline: Array
    law_pace: Array
    dt: float
    method: str

    def __post_init__(self) -> None:
        after, (violation, pace, _, unit, trusted_det) = self.after, self.baseline.T
        self._too_stiff = ~(self.law_pace * self.dt <= MAX_LAW_SUBSTEPS)
        self._endless = pace * self.dt > MAX_STEPS
        self._not_finite = ~np.isfinite(after.violation + after.pace)
        self._singular_metric = (after.least_det <= 0) | (after.least_minor <= 0)
        self._too_fast = after.pace > _MAX_PACE_GROWTH * np.maximum(pace, 1 / self.dt)
        self._runaway = after.violation > np.maximum(
            _RUNAWAY_GROWTH * violation,
            _RUNAWAY_SIZE * self.before.curvature + unit / _RUNAWAY_SIZE,
        )
        self.failed: NDArray[np.bool_] = (
            self._too_stiff
            | self._endless
            | self._not_finite
            | self._singular_metric
            | self._too_fast
            | self._runaway
        )
        for report in self.reports:
            self.failed |= report.status != CONVERGED
        counts = ~self.failed & _is_trusted(after, self.baseline)
        np.minimum(trusted_det, after.least_det, out=trusted_det, where=counts)

    def verdict(self, member: int, t: float) -> tuple[str, str]:
        """Return the status and the reason of a failed member, whose last good slice is at `t`."""
        status, seen, remedy = self._diagnose(member)
        return status, f"After t = {t:.6g}, {seen}. {remedy}."

    def _diagnose(self, member: int) -> tuple[str, str, str]:
        before = self.before
        if self._too_stiff[member]:
            seen = f"the law was not finite, or needed over {MAX_LAW_SUBSTEPS} substeps in a step"
            return UNSTABLE, seen, "Check the law, and lower its rate or --dt"
        if self._endless[member]:
            seen = f"the geometry needed over {MAX_STEPS} substeps in a step"
            return UNSTABLE, seen, "Check the units of the data and of --box, or lower --dt"
        first_violation, _, first_det, unit, trusted_det = self.baseline[member]
        degenerating = trusted_det < _DEGENERATE * first_det
        trusted = _is_trusted(before, self.baseline)[member]
        singular = self.reports[0].singular if self.reports else None
        calm = not degenerating and before.violation[member] <= _RUNAWAY_GROWTH * first_violation
        if singular is not None and calm and to_host(singular)[member]:
            seen = "the uniform mode was singular: a uniform Φ cannot move the mean of H"
            return UNSOLVED, seen, "Use --method discrete"
        broke = self._singular_metric[member] or self._too_fast[member]
        unsolved = next((r for r in self.reports if r.status[member] != CONVERGED), None)
        if degenerating or (trusted and broke and not unsolved and not self._runaway[member]):
            seen = f"the metric degenerated: det g fell from {first_det:.3g} to {trusted_det:.3g}"
            return COLLAPSED, seen, "Stop earlier, or try --slicing harmonic or 1+log"
        # A solve that fails on a slice which is already ruined is a symptom, not the cause.
        ruined = not calm and before.violation[member] > unit / _RUNAWAY_SIZE
        if unsolved and unsolved.status[member] != NOT_FINITE and not ruined:
            seen = (
                f"GMRES ended {STATUS_NAMES[unsolved.status[member]]} with the residual "
                f"{unsolved.residual[member]:.2g} after {unsolved.iterations[member]} iterations"
            )
            if self.method == "paper":
                return (
                    UNSOLVED,
                    seen,
                    "Raise --tolerance; if a uniform mode is singular, use --method discrete",
                )
            return UNSOLVED, seen, "Raise --max-iterations or --tolerance, or try a larger --n"
        seen = f"the violation ran away from {before.violation[member]:.3g}"
        if not ruined and (unsolved or self._not_finite[member]):
            seen = "the fields stopped being finite"
        others = "" if self.method == "discrete" else "--method discrete, "
        return UNSTABLE, seen, f"Try {others}a larger --n or a smaller --dt"
