"""The time loop: one leg of some members, each of which takes steps of its own size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.members import Ending, Members, Sound
from torch_offshell.evolution.monitoring.diagnostics import Report, is_flat
from torch_offshell.evolution.monitoring.effort import Effort
from torch_offshell.evolution.monitoring.events import Between, end_times
from torch_offshell.evolution.monitoring.termination import Attempt
from torch_offshell.evolution.records import Indices, Mask, Table, select
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.relativity.methods.method import Interval, Outcome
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

    def take(self, who: Mask) -> "Step":
        """Return the step of some of the members. Only that of all has the guesses."""
        if who.all():
            return self
        kept = to_device(np.flatnonzero(who), self.start, torch.int64)
        first = self.places[who], self.before.take(who), self.start[:, kept], self.size[who]
        last = self.members.take(who), self.state[:, kept], self.accepted[who], self.reported[who]
        return Step(*first, *last, select(self.row, who), [])


Receiver = Callable[[Step], Mask]
"""Told of each step, it says which members are to go no further."""


def measure_start(stepper: Stepper, places: Indices, given: Tensor, before: Members) -> Step:
    """Filter and measure first slices, as a step of size zero."""
    stage = stepper.stage(stepper.system.chart.cleaned(given), before)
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
    if stepper.events:
        members = _ended_by_until(stepper, stepper.events.at_start(members, stage))
    start = stage.stored.packed
    return Step(
        places, before, start, np.zeros(count), members, stage.packed, everyone, everyone, row, []
    )


def _reported(
    stepper: Stepper, members: Members, report: Report, effort: Effort, landed: Mask
) -> tuple[Members, Table]:
    """Return the members after a report, which counts only for those that have `landed` on it."""
    members = replace(members, report=members.report + 1, tails=report.tails).where(landed, members)
    return members, effort.columns() | report.row | {"step_error": members.step_error}


def _ended_by_until(stepper: Stepper, members: Members) -> Members:
    if not (until := stepper.observables.conditions.get("until")):
        return members
    met = np.flatnonzero(members.t >= end_times(members)).tolist()
    return members.ended(
        dict.fromkeys(met, Ending(FINISHED, f"The condition {until.text} was met."))
    )


def _between(outcome: Outcome) -> Between:
    dense = outcome.between
    assert dense, "The step is dense."
    return lambda shares: dense(shares)[0]


class _Tried(NamedTuple):
    """A step that has been judged, with the shares of it at which it passes reports, or else 1."""

    attempt: Attempt
    interval: Interval
    inner: list[Array]
    report: Report | None
    effort: Effort
    accepted: Mask
    ends: Array


class Leg:
    """Takes members to the report time `stop`. Those that arrive or end cost no more work.

    With an accuracy, a step that may be longer than 2 dt passes over report times, whose slices
    come from dense output. A shorter one would not repay that.
    A leg that `is_tracked` for gradients lands on each.

    A small batch may be filled up with copies of its first member, which are not `_counted`.
    """

    def __init__(
        self,
        stepper: Stepper,
        places: Indices,
        state: Tensor,
        members: Members,
        stop: int,
        is_tracked: bool,
    ) -> None:
        self._stepper, self._stop, self._is_tracked = stepper, stop, is_tracked
        rows, self._counted = self._rows(np.ones(len(places), dtype=bool))
        state = state if self._counted.all() else state[:, to_device(rows, state, torch.int64)]
        self._places, self._members = places[rows], members.take(rows)
        self._stage = stepper.stage(stepper.system.chart.cleaned(state), self._members)
        self._health, _ = stepper.monitor.measure(self._stage)
        self._guesses, self._steps_taken = chain(len(stepper.scheme.nodes)), 0
        self._effort, self._size = Effort.none(len(rows)), np.ones(len(rows))

    def _rows(self, staying: Mask) -> tuple[Indices, Mask]:
        """Return the rows that form the next batch, and which of them count."""
        rows = np.flatnonzero(staying)
        size = self._stepper.batch_size(len(rows), self._is_tracked)
        return np.pad(rows, (0, size - len(rows)), constant_values=rows[0]), np.arange(size) < len(
            rows
        )

    def run(self, receive: Receiver) -> None:
        """Step until no member is left."""
        while True:
            with self._stepper.working(len(self._places), self._is_tracked):
                staying, state = self._until_some_leave(receive)
                if not staying.any():
                    return
                self._keep(staying, state)
            del state

    def _until_some_leave(self, receive: Receiver) -> tuple[Mask, Tensor]:
        while True:
            staying = self._counted.copy()
            for step, who in self._step():
                if (who := who & staying).any():
                    staying[who] = ~receive(step.take(who))
            staying &= (step.members.status == RUNNING) & (step.members.report < self._stop)
            if (staying != self._counted).any():
                return staying, step.state
            del step  # It holds the earlier state.

    def _interval(self) -> tuple[Interval, list[Array]]:
        """Return the next step, and the shares of it at which it passes reports, or else 1."""
        stepper, members, t = self._stepper, self._members, self._members.t
        rate, goal = stepper.step_rate(members, self._health), stepper.times[members.report + 1]
        if stepper.accuracy and not self._is_tracked:
            is_long = (rate * stepper.dt < 0.5) & np.isfinite(members.next_step)
            goal = np.where(is_long, stepper.times[self._stop], goal)
        if stepper.events:
            goal = np.minimum(goal, end_times(members))
        count = np.maximum(np.ceil((goal - t) * rate - 1e-6), 1)
        size = (goal - t) / count
        end = np.where(count == 1, goal, t + size)
        inner = []
        for ahead in range(1, (stepper.times.searchsorted(end) - members.report).max()):
            time = stepper.times[np.minimum(members.report + ahead, self._stop)]
            inner.append(np.where(time < end, np.minimum((time - t) / size, 1 - 1e-16), 1))
        is_dense = bool(inner or stepper.events)
        return Interval(stepper.scheme, size, end, bool(stepper.accuracy), is_dense), inner

    def _step(self) -> Iterator[tuple[Step, Mask]]:
        """Try a step of each member. Yield each report that some pass, and then the step itself."""
        members, tried = self._try()
        for shares in tried.inner:
            is_due = self._stepper.times[members.report + 1] <= tried.ends
            if (who := tried.accepted & (shares < 1) & is_due).any():
                step = self._passed(members, tried, who, shares)
                members = step.members
                yield step, who
        yield self._arrived(members, tried), self._counted

    def _try(self) -> tuple[Members, _Tried]:
        stepper, before, guesses = self._stepper, self._members, self._guesses
        interval, inner = self._interval()
        stepper.respace_(guesses, interval.size / self._size)
        start, first = self._stage.packed, stepper.method.first_stage(self._stage, guesses)
        del self._stage  # Its memory is needed for the later stages.
        outcome = stepper.method.step(first, interval, guesses)
        del first
        self._steps_taken += 1
        probes = stepper.method.imposes_law and self._steps_taken % _PROBE_INTERVAL == 0
        of_law = None if probes else self._health.law_step_rate
        lands = (stepper.times[stepper.times.searchsorted(interval.end)] == interval.end).any()
        found = stepper.monitor.after_step(outcome, of_law, before.removed if lands else None)
        attempt = Attempt(before, start, interval.size, self._health, found.health, outcome)
        members, accepted = stepper.judged(attempt, found.differences)
        ends = interval.end
        if events := stepper.events:
            between, error = _between(outcome), members.step_error - before.step_error
            members = events.in_step(members, accepted, found.holds, between, inner, error)
            ends = np.minimum(ends, end_times(members))
            members, accepted = self._cut_at_until(
                members, accepted, accepted & (ends < interval.end)
            )
        effort = self._effort.plus(outcome.solves, found.share)
        return members, _Tried(attempt, interval, inner, found.report, effort, accepted, ends)

    def _cut_at_until(self, members: Members, accepted: Mask, is_cut: Mask) -> tuple[Members, Mask]:
        """Forget the events after `until`. A tracked step is taken again, to end on it."""
        if not is_cut.any():
            return members, accepted
        kept, ends = members.events.copy(), end_times(members)
        for place in np.flatnonzero(is_cut):
            kept[place] = {k: own for k, own in kept[place].items() if own["t"] <= ends[place]}
        again = is_cut & self._is_tracked
        return replace(self._members.where(again, members), events=kept), accepted & ~again

    def _passed(self, members: Members, tried: _Tried, who: Mask, shares: Array) -> Step:
        """Return the part of a step that takes some members to a report within it."""
        stepper, (before, start, size, _, health, outcome) = self._stepper, tried.attempt
        stage = _between(outcome)(shares)
        _, report = stepper.monitor.measure(stage, health.law_step_rate, members.removed)
        assert report, "It was asked for."
        members = replace(members, t=np.where(who, stepper.times[members.report + 1], members.t))
        members, row = _reported(stepper, members, report, tried.effort, who)
        return Step(self._places, before, start, size, members, stage.packed, who, who, row, [])

    def _arrived(self, members: Members, tried: _Tried) -> Step:
        """Move on to the end of a step, and return it."""
        stepper, (before, start, size, _, health, outcome) = self._stepper, tried.attempt
        accepted, end = tried.accepted, tried.interval.end
        is_cut = accepted & (tried.ends < end)
        landed = accepted & ~is_cut & (stepper.times[members.report + 1] == end)
        members, row = replace(members, t=np.where(accepted, tried.ends, before.t)), Table()
        if tried.report:
            members, row = _reported(stepper, members, tried.report, tried.effort, landed)
        members = _ended_by_until(stepper, members)
        self._members, self._size, self._stage = members, size, outcome.end
        self._health = health.where(accepted, self._health)
        self._effort = tried.effort.restarted(members.report != before.report)
        state = outcome.end.packed
        if not accepted.all():
            self._stage = stepper.stage(state := _chosen(accepted, state, start), members)
        if is_cut.any():
            state = _chosen(is_cut, _between(outcome)((tried.ends - before.t) / size).packed, state)
        own = members, state, accepted, landed, row, self._guesses
        return Step(self._places, before, start, size, *own)

    def _keep(self, staying: Mask, state: Tensor) -> None:
        rows, self._counted = self._rows(staying)
        kept = to_device(rows, state, torch.int64)
        self._places, self._size = self._places[rows], self._size[rows]
        self._members, self._health = self._members.take(rows), self._health.take(rows)
        self._effort = self._effort.take(rows)
        for guess in self._guesses:
            guess.keep(kept)
        self._stage = self._stepper.stage(state[:, kept], self._members)


def _chosen(mask: Mask, state: Tensor, other: Tensor) -> Tensor:
    return state.where(to_device(mask, state, torch.bool).view(-1, 1, 1, 1), other)
