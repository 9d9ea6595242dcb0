"""The time loop: one leg of a batch, in which each member takes steps of its own size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.batch import Batch, Indices, Mask, Table, select
from torch_offshell.evolution.dynamics import OBSERVED, Attempt, Dynamics, Ending, Instant
from torch_offshell.evolution.effort import add_effort, effort_columns, no_effort
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.relativity.part import FINISHED, RUNNING

_PACES = ("pace", "law_pace", "asked_pace")
_PROBE_INTERVAL = 10
"""Steps between two measurements of what changes slowly."""


class Step(NamedTuple):
    """One step, as an observer sees it. Each array has an entry for each member that tried it.

    Attributes:
        positions: The members' places in the batch.
        state: Their state before the step, at the times `t`.
        accepted: Whether the step was good.
        row: The row of the leg's record that the step filled, or -1.
        guesses: Each stage's extrapolator, which has just seen its solution.
    """

    positions: Indices
    state: Tensor
    t: Array
    size: Array
    accepted: Mask
    row: Indices
    guesses: list[Extrapolator]


Observer = Callable[[Step], None]


class Arrival(NamedTuple):
    """Members that have just reached a report time, or ended on the way to it.

    Each has its own number of that `report`, and its `row` of the record, NaN if it fell short.
    """

    positions: Indices
    report: Indices
    batch: Batch
    row: Table


Review = Callable[[Arrival], Mask]
"""Says which of them are to go no further."""


def advance(
    dynamics: Dynamics, batch: Batch, stop: int, observe: Observer | None = None
) -> tuple[Batch, Table]:
    """Evolve to the report time `stop`, calling `observe` after each step.

    Return the new batch, and its record (member, time) for the report times after `batch.step`.
    A member's rows are NaN once it has ended.
    """
    with dynamics.working(), np.errstate(all="ignore"):
        if batch.step < 0:
            return _measure_start(dynamics, batch)
        leg = _Leg(dynamics, batch, stop, np.full(len(batch.members), batch.step))
        while leg.is_under_way:
            step = leg.take_step()
            if observe:
                observe(step)
            leg.dismiss(step)
            del step  # It holds the earlier state.
        return leg.result()


def advance_under_review(
    dynamics: Dynamics, batch: Batch, reached: Indices, stop: int, review: Review
) -> None:
    """Evolve members from the report times that each has `reached`, and hand on all the results."""
    with dynamics.working(), np.errstate(all="ignore"):
        if batch.step < 0:
            started, record = _measure_start(dynamics, batch)
            row = {name: rows[:, 0] for name, rows in record.items()}
            review(Arrival(np.arange(len(reached)), reached + 1, started, row))
            return
        leg = _Leg(dynamics, batch, stop, reached)
        while leg.is_under_way:
            leg.dismiss(leg.take_step(), review)


def _measure_start(dynamics: Dynamics, batch: Batch) -> tuple[Batch, Table]:
    instant = dynamics.instant(dynamics.cleaned(batch.state), batch.members, batch.t, {})
    first = dynamics.measure(instant, probe=False, report=True)
    endings, memory, _ = dynamics.greet(first, instant, batch.state)
    row = _row(memory | first, no_effort(len(batch.members)))
    started = replace(batch, state=instant.packed, step=0, memory=batch.memory | memory)
    return _ended(started, endings), {name: row[name][:, None] for name in dynamics.columns}


def _row(diagnostics: Table, effort: Table) -> Table:
    observed = {k.removeprefix(OBSERVED): v for k, v in diagnostics.items() if OBSERVED in k}
    if "defect" in diagnostics:
        measured = np.maximum(diagnostics["defect"], diagnostics["removed"])
        observed["unresolved"] = np.fmin(diagnostics["unresolved"], measured)
    return diagnostics | effort_columns(effort) | observed


def _ended(batch: Batch, endings: dict[int, Ending]) -> Batch:
    status, reason = list(batch.status), list(batch.reason)
    for position, ending in endings.items():
        if status[position] == RUNNING:
            status[position] = ending.status
            reason[position] = f"{ending.reason} {reason[position]}".strip()
    return replace(batch, status=tuple(status), reason=tuple(reason))


@dataclass
class _Flight:
    """The members that are under way. Each has `reached` a report time by a step of `size`."""

    positions: Indices
    reached: Indices
    t: Array
    size: Array
    fresh: Mask
    diagnostics: Table
    memory: Table
    effort: Table

    def pace(self) -> Array:
        """Return the least number of steps in a unit of time. What is not finite ends a member."""
        paces = [self.diagnostics[name] for name in _PACES if name in self.diagnostics]
        paces += [1 / self.memory["next_step"]] if "next_step" in self.memory else []
        return np.asarray(np.where(np.isfinite(paces), paces, 0).max(axis=0))

    def select(self, kept: Mask) -> "_Flight":
        def part(values: Any) -> Any:
            return select(values, kept) if isinstance(values, dict) else values[kept]

        return _Flight(**{name: part(values) for name, values in vars(self).items()})


class _Leg:
    """A leg in progress. Members leave the flight as they arrive or end, and cost no more work."""

    def __init__(self, dynamics: Dynamics, batch: Batch, stop: int, reached: Indices) -> None:
        self._dynamics, self._batch, self._stop = dynamics, batch, stop
        shape = len(batch.members), stop - batch.step
        self._record = {name: np.full(shape, np.nan) for name in dynamics.columns}
        self._final, self._final_t = list(batch.state.unbind(1)), batch.t.copy()
        self._memory = {name: column.copy() for name, column in batch.memory.items()}
        self._endings: dict[int, Ending] = {}
        self._guesses, self._steps_taken = dynamics.guesses(), 0
        places, count = batch.running, len(batch.running)
        reached, fresh = reached[places], np.ones(count, dtype=bool)
        memory = select(batch.memory, places)
        self._flight = _Flight(
            places, reached, batch.t[places], np.ones(count), fresh, {}, memory, no_effort(count)
        )
        self.is_under_way = count > 0 and stop > batch.step
        if self.is_under_way:
            self._enter(dynamics.cleaned(batch.state[:, _index(places, batch.state)]))
            self._flight.diagnostics = dynamics.measure(self._current, probe=True, report=False)

    def _enter(self, state: Tensor) -> None:
        flight = self._flight
        members = self._batch.members[flight.positions]
        self._current: Instant = self._dynamics.instant(state, members, flight.t, flight.memory)

    def take_step(self) -> Step:
        """Try a step of each member in flight, and record those that land on a report time."""
        dynamics, flight = self._dynamics, self._flight
        goal, t = dynamics.times[flight.reached + 1], flight.t
        count = np.maximum(np.ceil((goal - t) * flight.pace() - 1e-6), 1)
        size, landed = (goal - t) / count, count == 1
        end = np.where(landed, goal, t + size)

        dynamics.respace(self._guesses, size / flight.size)
        flight.size = size
        state, opening = self._current.packed, dynamics.open(self._current, self._guesses)
        del self._current  # Its memory is needed for the later stages.
        stepped = dynamics.step(opening, size, end, self._guesses)
        del opening
        self._current, self._steps_taken = stepped.end, self._steps_taken + 1
        probe, before = self._steps_taken % _PROBE_INTERVAL == 0, flight.diagnostics
        after = before | dynamics.measure(self._current, probe, report=bool(landed.any()))
        members = self._batch.members[flight.positions]
        attempt = Attempt(members, state, t, size, before, after, stepped, landed, flight.memory)
        endings, flight.memory, rejected = dynamics.judge(attempt)
        accepted = np.ones(len(t), dtype=bool) if rejected is None else ~rejected
        for index, ending in endings.items():
            accepted[index] = ending.status == FINISHED
            self._endings[int(flight.positions[index])] = ending

        flight.effort = add_effort(flight.effort, stepped.solves, flight.fresh)
        flight.fresh, flight.diagnostics = landed & accepted, after
        row = np.where(flight.fresh, flight.reached - self._batch.step, -1)
        self._write_rows(row)
        flight.reached, flight.t = flight.reached + flight.fresh, np.where(accepted, end, t)
        if rejected is not None and rejected.any():
            self._take_back(rejected, state, before)
        return Step(flight.positions, state, t, size, accepted, row, self._guesses)

    def _take_back(self, rejected: Mask, state: Tensor, before: Table) -> None:
        after = self._flight.diagnostics
        self._flight.diagnostics = {k: np.where(rejected, v, after[k]) for k, v in before.items()}
        mask = to_device(rejected, state, torch.bool).view(-1, *[1] * (state.ndim - 2))
        self._enter(torch.where(mask, state, self._current.packed))

    def _write_rows(self, row: Indices) -> None:
        flight, landed = self._flight, row >= 0
        if landed.any():
            values = _row(flight.memory | flight.diagnostics, flight.effort)
            places = flight.positions[landed], row[landed]
            for name, column in self._record.items():
                column[places] = values[name][landed]

    def _arrival(self, step: Step, indices: Indices) -> Arrival:
        flight, state = self._flight, self._current.packed
        positions, report = flight.positions[indices], (flight.reached + ~flight.fresh)[indices]
        good = [(state if step.accepted[i] else step.state)[:, i] for i in indices.tolist()]
        batch = replace(
            Batch.start(self._batch.members[positions], torch.stack(good, dim=1)),
            t=flight.t[indices],
            reason=tuple(self._batch.reason[position] for position in positions),
            memory=select(flight.memory, indices),
        )
        endings = {i: self._endings[p] for i, p in enumerate(positions) if p in self._endings}
        places = positions, report - self._batch.step - 1
        row = {name: column[places] for name, column in self._record.items()}
        return Arrival(positions, report, _ended(batch, endings), row)

    def dismiss(self, step: Step, review: Review | None = None) -> None:
        """Keep the last good fields of those that have arrived or ended, and go on without them."""
        flight, state = self._flight, self._current.packed
        has_ended = np.array([place in self._endings for place in flight.positions.tolist()])
        leaving = has_ended | (flight.reached == self._stop)
        if review and len(due := np.flatnonzero(has_ended | flight.fresh)):
            leaving[due] |= review(self._arrival(step, due))
        if not leaving.any():
            return
        for index in np.flatnonzero(leaving).tolist():
            good = state if step.accepted[index] else step.state
            self._final[flight.positions[index]] = good[:, index].clone()
        self._final_t[flight.positions[leaving]] = flight.t[leaving]
        for name, column in self._memory.items():
            column[flight.positions[leaving]] = flight.memory[name][leaving]
        self._flight, self.is_under_way = flight.select(~leaving), not leaving.all()
        if self.is_under_way:
            kept = _index(np.flatnonzero(~leaving), state)
            for guess in self._guesses:
                guess.keep(kept)
            self._enter(state[:, kept])

    def result(self) -> tuple[Batch, Table]:
        """Return the batch at the leg's end, and the record."""
        state = torch.stack(self._final, dim=1)
        batch = replace(
            self._batch, state=state, step=self._stop, t=self._final_t, memory=self._memory
        )
        return _ended(batch, self._endings), self._record


def _index(indices: Indices, like: Tensor) -> Tensor:
    return to_device(indices, like, torch.int64)
