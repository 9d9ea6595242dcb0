"""Whether a member can go on, and if not, why. Every threshold is relative."""

import numpy as np

from torch_offshell.evolution.batch import Mask, Table
from torch_offshell.evolution.dynamics import OBSERVED, Attempt, Ending
from torch_offshell.evolution.schedule import MAX_STEPS
from torch_offshell.evolution.trust import began_solved
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.solvers.gmres import CONVERGED, NOT_FINITE, STATUS_NAMES
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.observables.columns import Columns
from torch_offshell.relativity.part import COLLAPSED, FINISHED, UNSOLVED, UNSTABLE, Alarm
from torch_offshell.relativity.system import System

MAX_LAW_SUBSTEPS = 10_000
_MAX_PACE_GROWTH = 50
_RUNAWAY_GROWTH = 100
_RUNAWAY_SIZE = 10
_ALARM_GROWTH = 1.5
_EXACT = 1e-12
_DEGENERATE = 0.05
"""A slice is degenerating once its least det g has fallen to this fraction of the first."""

_REMEMBERED = ("violation", "pace", "least_det", "k_squared", "curvature", "volume", "is_flat")
_FIRST = ("inside_h", "inside_m", "outside_h", "outside_m")


def _relative(diagnostics: Table) -> Array:
    return np.hypot(diagnostics[OBSERVED + "relative_h"], diagnostics[OBSERVED + "relative_m"])


def first_memory(first: Table) -> Table:
    """Return the first slice's diagnostics that later ones are compared with.

    `trusted_det` is the least det g that a trusted slice has had, and is kept up to date.
    """
    kept = {k: v for k, v in first.items() if k in _REMEMBERED or k.startswith("alarm ")}
    kept["began_solved"] = began_solved(first, _relative(first))
    kept["began_exact"] = (first["violation"] < _EXACT * first["k_squared"]).astype(np.float64)
    return (
        kept
        | {f"first {name}": first[name] for name in _FIRST}
        | {"trusted_det": first["least_det"]}
    )


def conditions_met(diagnostics: Table, landed: Mask, observables: Columns) -> dict[int, Ending]:
    """Return the members that meet `until` at a report time."""
    if observables.until is None or not landed.any():
        return {}
    ending = Ending(FINISHED, f"The condition {observables.until.text} was met.")
    return dict.fromkeys(
        np.flatnonzero(landed & (diagnostics[OBSERVED + "until"] > 0)).tolist(), ending
    )


class Review:
    """The verdict on one step of some members. `memory` is theirs after it."""

    def __init__(self, attempt: Attempt, system: System, dt: float) -> None:
        self._attempt, self._system = attempt, system
        before, after, first = attempt.before, attempt.after, attempt.memory
        # An expansion lowers every term of the constraints, and what a violation may be with them.
        shrinking = (before["curvature"] + before["k_squared"]) / (
            first["curvature"] + first["k_squared"]
        )
        self._first_violation = first["violation"] * np.fmin(shrinking, 1)
        self._too_stiff = ~(before["law_pace"] * dt <= MAX_LAW_SUBSTEPS)
        self._endless = first["pace"] * dt > MAX_STEPS
        self._not_finite = ~np.isfinite(after["violation"] + after["pace"])
        self._broken = (after["least_det"] <= 0) | (after["least_minor"] <= 0)
        self._broken |= after["pace"] > _MAX_PACE_GROWTH * np.maximum(first["pace"], 1 / dt)
        self._unit = np.minimum(first["k_squared"], before["k_squared"]) / _RUNAWAY_SIZE
        self._runaway = after["violation"] > np.maximum(
            _RUNAWAY_GROWTH * self._first_violation,
            _RUNAWAY_SIZE * before["curvature"] + self._unit,
        )
        self._alarms = [
            (alarm, np.fmax(before[key], after[key]) >= np.fmax(1, _ALARM_GROWTH * first[key]))
            for part in system.parts
            for name, alarm in part.alarms.items()
            if (key := f"alarm {name}")
        ]
        self._gauge_solves = [*attempt.stepped.gauge_solves, *attempt.stepped.end.gauge_solves]
        self.is_hopeless: Mask = self._too_stiff | self._endless  # No smaller step would help.
        faults = [self.is_hopeless, self._not_finite, self._broken, self._runaway]
        faults += [rings for _, rings in self._alarms]
        faults += [r.status != CONVERGED for r in (*attempt.stepped.solves, *self._gauge_solves)]
        self._failed = np.any(faults, axis=0)
        counts = ~self._failed & self._is_trusted(after)
        least = np.minimum(first["trusted_det"], np.where(counts, after["least_det"], np.inf))
        self.memory = first | {"trusted_det": least}

    def _is_trusted(self, diagnostics: Table) -> Mask:
        """A slice that is mostly violation says nothing about the spacetime."""
        allowed: Array = np.maximum(diagnostics["curvature"], self._first_violation)
        return diagnostics["l2_h"] <= allowed

    def failures(self) -> dict[int, Ending]:
        """Return the status and the reason of each member that failed."""
        endings = {}
        for member in np.flatnonzero(self._failed).tolist():
            status, seen, remedy = self._of_settings(member) or self._of_fields(member)
            t = self._attempt.t[member]
            endings[member] = Ending(status, f"After t = {t:.6g}, {seen}. {remedy}.")
        return endings

    def _of_settings(self, member: int) -> Alarm | None:
        """Diagnose what the law, the gauge or the matter has to answer for."""
        if unsolved := _first_failure(self._gauge_solves, member):
            is_first = unsolved is self._gauge_solves[0]
            if is_first or unsolved.status[member] != NOT_FINITE:
                seen = f"the solve for the lapse failed: {_describe(unsolved, member)}"
                return Alarm(UNSOLVED, seen, "Try --slicing cosmic, or raise --max-iterations")
        if self._too_stiff[member]:
            seen = f"the law was not finite, or needed over {MAX_LAW_SUBSTEPS} substeps in a step"
            return Alarm(UNSTABLE, seen, "Check the law, and lower its rate or --dt")
        if self._endless[member]:
            seen = f"the geometry needed over {MAX_STEPS} substeps in a step"
            return Alarm(UNSTABLE, seen, "Check the units of the data and of --box, or lower --dt")
        return next((alarm for alarm, rings in self._alarms if rings[member]), None)

    def _of_fields(self, member: int) -> Alarm:
        before, solves = self._attempt.before, self._attempt.stepped.solves
        method, violation = self._system.method, before["violation"][member]
        first_det, trusted_det = (
            self.memory[name][member] for name in ("least_det", "trusted_det")
        )
        degenerating = trusted_det < _DEGENERATE * first_det
        singular = solves[0].singular if solves else None
        calm = not degenerating and violation <= _RUNAWAY_GROWTH * self._first_violation[member]
        if singular is not None and calm and to_host(singular)[member]:
            seen = "the uniform mode was singular: a uniform Φ cannot move the mean of H"
            return Alarm(UNSOLVED, seen, "Use --method discrete")
        unsolved = _first_failure(solves, member)
        broke = self._is_trusted(before)[member] and self._broken[member]
        if degenerating or (broke and not unsolved and not self._runaway[member]):
            if "is_flat" in self.memory and self.memory["is_flat"][member]:
                seen = "the coordinates broke down, for the spacetime is flat and cannot collapse"
                return Alarm(UNSTABLE, seen, f"{method.when_unstable}, or another gauge")
            seen = f"the metric degenerated: det g fell from {first_det:.3g} to {trusted_det:.3g}"
            if unsolved and unsolved.status[member] != NOT_FINITE:
                seen += f", and then {_describe(unsolved, member)}"
            return Alarm(COLLAPSED, seen, "Stop earlier, or try --slicing harmonic or 1+log")
        # A solve that fails on a slice which is already ruined is a symptom, not the cause.
        ruined = not calm and violation > max(
            self._unit[member], 1e-3 * before["curvature"][member]
        )
        if unsolved and unsolved.status[member] != NOT_FINITE and not ruined:
            return Alarm(UNSOLVED, _describe(unsolved, member), method.when_unsolved)
        seen = f"the violation ran away from {violation:.3g}"
        if not ruined and (unsolved or self._not_finite[member]):
            seen = "the fields stopped being finite"
        return Alarm(UNSTABLE, seen, method.when_unstable)


def _first_failure(reports: list[SolveReport], member: int) -> SolveReport | None:
    return next((report for report in reports if report.status[member] != CONVERGED), None)


def _describe(report: SolveReport, member: int) -> str:
    return (
        f"GMRES ended {STATUS_NAMES[report.status[member]]} with the residual "
        f"{report.residual[member]:.2g} after {report.iterations[member]} iterations"
    )
