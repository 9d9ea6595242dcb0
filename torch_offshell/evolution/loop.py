"""The time loop: one leg of some members, each of which takes steps of its own size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.members import Ending, Health, Members, Sound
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


class Leg:
    """Takes members to the report time `stop`. Those that arrive or end cost no more work.

    With an accuracy, a step that may be longer than dt passes over report times, whose slices come
    from dense output. A leg that `is_tracked` for gradients lands on each.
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
        self._stepper, self._places, self._members, self._stop = stepper, places, members, stop
        self._stage = stepper.stage(stepper.system.chart.cleaned(state), members)
        self._health, _ = stepper.monitor.measure(self._stage)
        self._guesses, self._steps_taken = chain(len(stepper.scheme.nodes)), 0
        self._effort, self._size = Effort.none(len(members)), np.ones(len(members))
        self._is_tracked = is_tracked

    def run(self, receive: Receiver) -> None:
        """Step until no member is left."""
        while True:
            staying = np.ones(len(self._places), dtype=bool)
            for step, who in self._step():
                if (who := who & staying).any():
                    staying[who] = ~receive(step.take(who))
            staying &= (step.members.status == RUNNING) & (step.members.report < self._stop)
            if not staying.any():
                return
            if not staying.all():
                self._keep(staying, step.state)
            del step  # It holds the earlier state.

    def _interval(self) -> tuple[Interval, list[Array]]:
        """Return the next step, and the shares of it at which it passes reports, or else 1."""
        stepper, members, t = self._stepper, self._members, self._members.t
        rate, goal = stepper.step_rate(members, self._health), stepper.times[members.report + 1]
        if stepper.accuracy and not self._is_tracked:
            is_long = (rate * stepper.dt < 1) & np.isfinite(members.next_step)
            goal = np.where(is_long, stepper.times[self._stop], goal)
        if stepper.events:
            goal = np.minimum(goal, end_times(members))
        count = np.maximum(np.ceil((goal - t) * rate - 1e-6), 1)
        size = (goal - t) / count
        end = np.where(count == 1, goal, t + size)
        inner = []
        for ahead in range(1, (np.searchsorted(stepper.times, end) - members.report).max()):
            time = stepper.times[np.minimum(members.report + ahead, self._stop)]
            inner.append(np.where(time < end, np.minimum((time - t) / size, 1 - 1e-16), 1))
        is_dense = bool(inner or stepper.events)
        return Interval(stepper.scheme, size, end, bool(stepper.accuracy), is_dense), inner

    def _step(self) -> Iterator[tuple[Step, Mask]]:
        """Try a step of each member. Yield each report that some pass, and then the step itself."""
        stepper, before, guesses = self._stepper, self._members, self._guesses
        interval, inner = self._interval()
        size, landed = interval.size, stepper.times[before.report + 1] <= interval.end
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
        if stepper.events:
            members, accepted = self._watched(members, accepted, outcome, interval, inner)
        effort = self._effort.plus(outcome.solves, stepper.correction_share(outcome))
        ends = np.minimum(interval.end, end_times(members)) if stepper.events else interval.end
        for shares in inner:
            passed = accepted & (shares < 1) & (stepper.times[members.report + 1] <= ends)
            if passed.any():
                members, state, row = self._passed(members, passed, outcome, shares, effort, health)
                yield (
                    Step(
                        self._places, before, start, size, members, state, passed, passed, row, []
                    ),
                    passed,
                )

        members, row = replace(members, t=np.where(accepted, ends, before.t)), Table()
        has_row, landed = (
            landed & accepted,
            accepted & (stepper.times[members.report + 1] == interval.end),
        )
        landed &= ~(is_cut := accepted & (ends < interval.end))
        if report:
            members, row = _reported(stepper, members, report, effort, landed)
        members = _ended_by_until(stepper, members)
        self._members, self._size, self._stage = members, size, outcome.end
        self._health = health.where(accepted, self._health)
        self._effort = effort.where(~has_row, Effort.none(len(size)))
        if not accepted.all():
            mask = to_device(accepted, start, torch.bool).view(-1, 1, 1, 1)
            self._stage = stepper.stage(outcome.end.packed.where(mask, start), members)
        state = self._stage.packed if accepted.all() else self._stage.stored.packed
        if is_cut.any():
            at_event = _between(outcome)((ends - before.t) / size).packed
            state = at_event.where(to_device(is_cut, start, torch.bool).view(-1, 1, 1, 1), state)
        step = Step(
            self._places, before, start, size, members, state, accepted, landed, row, guesses
        )
        yield step, np.ones_like(accepted)

    def _watched(
        self,
        members: Members,
        accepted: Mask,
        outcome: Outcome,
        interval: Interval,
        inner: list[Array],
    ) -> tuple[Members, Mask]:
        """Note the step's events. If it is tracked, it is taken again to end on `until`."""
        events = self._stepper.events
        assert events, "There are conditions."
        noted = events.in_step(members, accepted, outcome.end, _between(outcome), inner)
        ends = end_times(noted)
        if not (is_beyond := accepted & (ends < interval.end)).any():
            return noted, accepted
        kept = noted.events.copy()
        for place in np.flatnonzero(is_beyond):
            kept[place] = {k: own for k, own in kept[place].items() if own["t"] <= ends[place]}
        again = is_beyond & self._is_tracked
        return replace(self._members.where(again, noted), events=kept), accepted & ~again

    def _passed(
        self,
        members: Members,
        who: Mask,
        outcome: Outcome,
        shares: Array,
        effort: Effort,
        health: Health,
    ) -> tuple[Members, Tensor, Table]:
        """Return the members at a report within the step, with their fields and their row."""
        stepper, stage = self._stepper, _between(outcome)(shares)
        _, report = stepper.monitor.measure(stage, health.law_step_rate, members.removed)
        assert report, "It was asked for."
        members = replace(members, t=np.where(who, stepper.times[members.report + 1], members.t))
        members, row = _reported(stepper, members, report, effort, who)
        return members, stage.packed, row

    def _keep(self, staying: Mask, state: Tensor) -> None:
        kept = to_device(np.flatnonzero(staying), state, torch.int64)
        self._places, self._size = self._places[staying], self._size[staying]
        self._members, self._health = self._members.take(staying), self._health.take(staying)
        self._effort = self._effort.take(staying)
        for guess in self._guesses:
            guess.keep(kept)
        self._stage = self._stepper.stage(state[:, kept], self._members)
