"""Whether a member can go on. Every threshold is relative, but for the range of float64."""

import numpy as np

from torch_offshell.evolution.batch import Mask, Table
from torch_offshell.evolution.dynamics import OBSERVED, Attempt, Ending
from torch_offshell.evolution.schedule import MAX_STEPS
from torch_offshell.evolution.step_control import first_memory as first_control
from torch_offshell.numerics.solvers.gmres import CONVERGED
from torch_offshell.observables.columns import Columns
from torch_offshell.relativity.part import FINISHED
from torch_offshell.relativity.system import System

MAX_LAW_SUBSTEPS = 10_000
MAX_PACE_GROWTH = 50
"""By how much the steps may have to shrink, beside both `dt` and the first."""
RUNAWAY_GROWTH, _RUNAWAY_SIZE = 100, 10
"""A violation has run away at so many times its first size, and so many times the curvature."""
_ALARM_GROWTH = 1.5
_WIDEST_DET = 1e300
_SOUND = 0.01
"""A slice says something about the spacetime while its violation is nowhere more than this share of
its curvature, or than twice the first slice's."""

_REMEMBERED = (
    *("violation", "pace", "least_det", "k_squared", "curvature", "volume", "is_flat"),
    *("worst_violation", "contraction"),
)
_FIRST = ("inside_h", "inside_m", "outside_h", "outside_m")


def first_memory(first: Table) -> Table:
    """Return the first slice's diagnostics that later ones are compared with.

    Those whose names begin with `sound` are kept up to date: they are of the last sound slice.
    """
    kept = {k: v for k, v in first.items() if k in _REMEMBERED or k.startswith("alarm ")}
    sound = {f"sound {name}": first[name] for name in ("contraction", "least_det")}
    sound |= dict.fromkeys(("sound t", "sound growth"), np.zeros_like(first["pace"]))
    return kept | {f"first {name}": first[name] for name in _FIRST} | sound


def completed(memory: Table) -> Table:
    """Return a stored memory with what an earlier release did not keep, as unknown or as zero."""
    if not memory or "sound t" in memory:
        return memory
    count = len(memory["pace"])
    unknown = [
        *_REMEMBERED,
        "removed",
        *(f"sound {n}" for n in ("contraction", "least_det", "t", "growth")),
    ]
    kept = {k: v for k, v in memory.items() if not k.startswith("began_") and k != "trusted_det"}
    fresh = first_control(count) | {"alarm lapse": np.zeros(count)}
    return dict.fromkeys(unknown, np.full(count, np.nan)) | fresh | kept


def conditions_met(diagnostics: Table, landed: Mask, observables: Columns) -> dict[int, Ending]:
    """Return the members that meet `until` at a report time."""
    if observables.until is None or not landed.any():
        return {}
    ending = Ending(FINISHED, f"The condition {observables.until.text} was met.")
    return dict.fromkeys(
        np.flatnonzero(landed & (diagnostics[OBSERVED + "until"] > 0)).tolist(), ending
    )


class Review:
    """Which members have `failed` in one step, and in which ways. `memory` is theirs after it."""

    def __init__(self, attempt: Attempt, system: System, dt: float) -> None:
        self.attempt, self.system = attempt, system
        before, after, first = attempt.before, attempt.after, attempt.memory
        # An expansion lowers every term of the constraints, and what a violation may be with them.
        shrinking = (before["curvature"] + before["k_squared"]) / (
            first["curvature"] + first["k_squared"]
        )
        self.first_violation = first["violation"] * np.fmin(shrinking, 1)
        self.too_stiff = ~(before["law_pace"] * dt <= MAX_LAW_SUBSTEPS)
        self.endless = first["pace"] * dt > MAX_STEPS
        self.not_finite = ~np.isfinite(after["violation"] + after["pace"])
        self.out_of_range = (before["greatest_det"] > _WIDEST_DET) | (
            before["least_det"] < 1 / _WIDEST_DET
        )
        self.not_positive = (after["least_det"] <= 0) | (after["least_minor"] <= 0)
        self.too_fast = after["pace"] > MAX_PACE_GROWTH * np.maximum(first["pace"], 1 / dt)
        unit = np.minimum(first["k_squared"], before["k_squared"]) / _RUNAWAY_SIZE
        self.runaway = after["violation"] > np.maximum(
            RUNAWAY_GROWTH * self.first_violation, _RUNAWAY_SIZE * before["curvature"] + unit
        )
        self.alarms = [
            (alarm, np.fmax(before[key], after[key]) >= np.fmax(1, _ALARM_GROWTH * first[key]))
            for part in system.parts
            for name, alarm in part.alarms.items()
            if (key := f"alarm {name}")
        ]
        self.gauge_solves = [*attempt.stepped.gauge_solves, *attempt.stepped.end.gauge_solves]
        self.is_hopeless: Mask = self.too_stiff | self.endless | self.out_of_range
        """Whether no smaller step would help."""
        faults = [self.is_hopeless, self.not_finite, self.not_positive, self.too_fast, self.runaway]
        faults += [rings for _, rings in self.alarms]
        faults += [r.status != CONVERGED for r in (*attempt.stepped.solves, *self.gauge_solves)]
        self.failed: Mask = np.any(faults, axis=0)

        latest = {name: after[name] for name in ("contraction", "least_det")}
        latest["t"] = attempt.t + attempt.size
        latest["growth"] = (after["contraction"] - before["contraction"]) / attempt.size
        counts = ~self.failed & self.is_sound(after)
        self.memory = first | {
            f"sound {name}": np.where(counts, value, first[f"sound {name}"])
            for name, value in latest.items()
        }

    def is_sound(self, diagnostics: Table) -> Mask:
        """Whether these slices are not mostly violation."""
        allowed = np.fmax(_SOUND, 2 * self.attempt.memory["worst_violation"])
        return np.asarray(diagnostics["worst_violation"] <= allowed)
