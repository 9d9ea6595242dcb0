"""Whether a member can go on. Every threshold is relative, but for the range of float64."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_offshell.evolution.control.schedule import MAX_STEPS
from torch_offshell.evolution.members import Health, Members, Sound
from torch_offshell.evolution.records import Mask
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.solvers.gmres import CONVERGED
from torch_offshell.relativity.methods.method import Outcome

MAX_LAW_SUBSTEPS = 10_000
MAX_SHRINKING = 50
"""By how much the steps may have to shrink, beside both `dt` and the first."""
RUNAWAY_GROWTH, _RUNAWAY_SIZE = 100, 10
"""A violation has run away at so many times its first size, and so many times the curvature."""
_ALARM_GROWTH = 1.5
_WIDEST_DET = 1e300
_SOUND = 0.01
"""A slice says something about the spacetime while its violation is nowhere more than this share of
its curvature, or than twice the first slice's."""


class Attempt(NamedTuple):
    """One step of some members from their `state`, with their health before it and after it."""

    members: Members
    state: Tensor
    size: Array
    before: Health
    after: Health
    outcome: Outcome


class Review:
    """Which members have `failed` in one step, and in which ways."""

    def __init__(self, attempt: Attempt, dt: float) -> None:
        members, _, size, before, after, outcome = self.attempt = attempt
        first, parts = members.first, outcome.end.system.parts
        # An expansion lowers every term of the constraints, and what a violation may be with them.
        shrinking = (before.curvature + before.k_squared) / (first.curvature + first.k_squared)
        self.first_violation = first.violation * np.fmin(shrinking, 1)
        # An expansion lengthens the steps, so they are counted in one e-fold if that is sooner.
        span = 1 / np.fmax(1 / dt, -before.contraction / 3)
        self.too_stiff = ~(before.law_step_rate * span <= MAX_LAW_SUBSTEPS)
        self.endless = np.fmin(first.step_rate, before.step_rate) * span > MAX_STEPS
        self.not_finite = ~np.isfinite(after.violation + after.step_rate)
        self.out_of_range = (before.greatest_det > _WIDEST_DET) | (
            before.least_det < 1 / _WIDEST_DET
        )
        self.not_positive = (after.least_det <= 0) | (after.least_minor <= 0)
        self.too_fast = after.step_rate > MAX_SHRINKING * np.maximum(first.step_rate, 1 / dt)
        unit = np.minimum(first.k_squared, before.k_squared) / _RUNAWAY_SIZE
        self.runaway = after.violation > np.maximum(
            RUNAWAY_GROWTH * self.first_violation, _RUNAWAY_SIZE * before.curvature + unit
        )
        ringing = np.fmax(before.alarms, after.alarms) >= np.fmax(1, _ALARM_GROWTH * first.alarms)
        alarms = (alarm for part in parts for alarm in part.alarms.values())
        self.alarms = list(zip(alarms, ringing.T, strict=False))
        self.gauge_solves = [*outcome.gauge_solves, *outcome.end.gauge_solves]
        self.is_hopeless: Mask = self.too_stiff | self.endless | self.out_of_range
        """Whether no smaller step would help."""
        faults = [self.is_hopeless, self.not_finite, self.not_positive, self.too_fast, self.runaway]
        faults += [report.status != CONVERGED for report in (*outcome.solves, *self.gauge_solves)]
        self.failed: Mask = reduce(np.logical_or, faults) | ringing.any(axis=1)
        growth = (after.contraction - before.contraction) / size
        latest = Sound(members.t + size, after.contraction, growth, after.least_det)
        self.sound = latest.where(~self.failed & self.is_sound(after), members.sound)

    def is_sound(self, health: Health) -> Mask:
        """Whether these slices are not mostly violation."""
        allowed = np.fmax(_SOUND, 2 * self.attempt.members.first.worst_violation)
        return np.asarray(health.worst_violation <= allowed)
