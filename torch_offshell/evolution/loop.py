"""The time loop: one leg of some members, each of which takes steps of its own size."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.members import Ending, Members, Sound
from torch_offshell.evolution.monitoring.diagnostics import Report, is_flat
from torch_offshell.evolution.monitoring.effort import Effort
from torch_offshell.evolution.monitoring.termination import Attempt
from torch_offshell.evolution.records import Indices, Mask, Table
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.relativity.methods.method import Interval
from torch_offshell.relativity.parts import FINISHED, RUNNING

_PROBE_INTERVAL = 10
"""Steps between two probes of the law."""


class Step(NamedTuple):
    """One step of the members at some `places` of a batch.

    Attributes:
        before: The members before it, whose fields were `start`.
        members: The same after it, with their last good fields `state`.
        accepted: Whose step was good.
        reported: Who has reached a report time, and so has a `row` of the record.
        guesses: Each stage's extrapolator, which has just seen its solution.
    """

    places: Indices
    before: Members
    start: Tensor
    size: Array
    members: Members
    state: Tensor
    accepted: Mask
    reported: Mask
    row: Table
    guesses: list[Extrapolator]


Receiver = Callable[[Step], Mask]
"""Told of each step, it says which members are to go no further."""


def measure_start(stepper: Stepper, places: Indices, given: Tensor, before: Members) -> Step:
    """Filter and measure first slices, as a step of size zero."""
    stage = stepper.stage(stepper.system.band.cleaned(given), before)
    removed, count = stepper.monitor.removed(stage, given), len(before)
    health, report = stepper.monitor.measure(stage, np.zeros(count), removed)
    assert report, "It was asked for."
    parts = [[report.row[f"{part}_{which}"] for part in ("inside", "outside")] for which in "hm"]
    members = replace(
        before,
        removed=removed,
        is_flat=is_flat(stage),
        first_parts=np.array(parts).transpose(2, 0, 1),
        first=health,
        sound=Sound(before.t, health.contraction, np.zeros(count), health.least_det),
    )
    everyone = np.ones(count, dtype=bool)
    members, row = _reported(stepper, members, report, Effort.none(count), everyone)
    start = stage.stored.packed
    return Step(
        places, before, start, np.zeros(count), members, stage.packed, everyone, everyone, row, []
    )


def _reported(
    stepper: Stepper, members: Members, report: Report, effort: Effort, landed: Mask
) -> tuple[Members, Table]:
    """Return the members after a report, which counts only for those that have `landed` on it."""
    members = replace(members, report=members.report + 1, tails=report.tails).where(landed, members)
    if until := stepper.observables.until:
        met = np.flatnonzero(landed & (report.row["until"] > 0)).tolist()
        members = members.ended(
            dict.fromkeys(met, Ending(FINISHED, f"The condition {until.text} was met."))
        )
    return members, effort.columns() | report.row | {"step_error": members.step_error}


class Leg:
    """Takes members to the report time `stop`. Those that arrive or end cost no more work."""

    def __init__(
        self, stepper: Stepper, places: Indices, state: Tensor, members: Members, stop: int
    ) -> None:
        self._stepper, self._places, self._members, self._stop = stepper, places, members, stop
        self._stage = stepper.stage(stepper.system.band.cleaned(state), members)
        self._health, _ = stepper.monitor.measure(self._stage)
        self._guesses, self._steps_taken = chain(len(stepper.scheme.nodes)), 0
        self._effort, self._size = Effort.none(len(members)), np.ones(len(members))

    def run(self, receive: Receiver) -> None:
        """Step until no member is left."""
        while True:
            step = self._step()
            staying = (step.members.status == RUNNING) & (step.members.report < self._stop)
            staying &= ~receive(step)
            if not staying.any():
                return
            if not staying.all():
                self._keep(staying, step.state)
            del step  # It holds the earlier state.

    def _step(self) -> Step:
        """Try a step of each member."""
        stepper, before, guesses = self._stepper, self._members, self._guesses
        goal, t = stepper.times[before.report + 1], before.t
        count = np.maximum(np.ceil((goal - t) * stepper.step_rate(before, self._health) - 1e-6), 1)
        size, landed = (goal - t) / count, count == 1
        interval = Interval(
            stepper.scheme, size, np.where(landed, goal, t + size), bool(stepper.accuracy)
        )
        stepper.respace_(guesses, size / self._size)

        start, first = self._stage.packed, stepper.method.first_stage(self._stage, guesses)
        del self._stage  # Its memory is needed for the later stages.
        outcome = stepper.method.step(first, interval, guesses)
        del first

        self._steps_taken += 1
        of_law = self._health.law_step_rate if self._steps_taken % _PROBE_INTERVAL else None
        health, report = stepper.monitor.measure(
            outcome.end, of_law, before.removed if landed.any() else None
        )
        members, accepted = stepper.judged(
            Attempt(before, start, size, self._health, health, outcome)
        )
        members, row = replace(members, t=np.where(accepted, interval.end, t)), Table()
        effort, landed = (
            self._effort.plus(outcome.solves, stepper.correction_share(outcome)),
            landed & accepted,
        )
        if report:
            members, row = _reported(stepper, members, report, effort, landed)
        self._members, self._size, self._stage = members, size, outcome.end
        self._health, self._effort = (
            health.where(accepted, self._health),
            effort.where(~landed, Effort.none(len(t))),
        )
        if not accepted.all():
            mask = to_device(accepted, start, torch.bool).view(-1, 1, 1, 1)
            self._stage = stepper.stage(outcome.end.packed.where(mask, start), members)
        state = self._stage.packed if accepted.all() else self._stage.stored.packed
        return Step(
            self._places, before, start, size, members, state, accepted, landed, row, guesses
        )

    def _keep(self, staying: Mask, state: Tensor) -> None:
        kept = to_device(np.flatnonzero(staying), state, torch.int64)
        self._places, self._size = self._places[staying], self._size[staying]
        self._members, self._health = self._members.take(staying), self._health.take(staying)
        self._effort = self._effort.take(staying)
        for guess in self._guesses:
            guess.keep(kept)
        self._stage = self._stepper.stage(state[:, kept], self._members)
