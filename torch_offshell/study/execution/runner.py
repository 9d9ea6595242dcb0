"""The loop that hands out legs, takes in their results, and writes checkpoints."""

import heapq
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torch_offshell.errors import Stopped
from torch_offshell.io.results import Run
from torch_offshell.study.execution.executors import Executor
from torch_offshell.study.execution.job import Leg, Outcome, OutOfMemory
from torch_offshell.study.execution.signals import Stop
from torch_offshell.study.plan import Plan
from torch_offshell.study.storage.checkpoints import Checkpoints
from torch_offshell.study.storage.run_state import RunState
from torch_offshell.study.storage.run_writer import RunWriter

Progress = Callable[[int, int], None]
"""Told how many member-steps are done, and how many there are."""

_EARLY_IMAGES = 8
"""The fields are pictured after each of this many legs, then after 16, 32, ... and at the end."""

_TABLE_SECONDS = 10.0
_LATE = "The time limit is near."
_TOO_SHORT = "No leg of the run ends within --max-wall-time, so raise it."


@dataclass
class Runner:
    """Takes a state to the plan's end. The chunk that is furthest behind always goes next."""

    plan: Plan
    state: RunState
    writer: RunWriter
    checkpoints: Checkpoints
    executor: Executor
    progress: Progress
    stop: Stop
    _in_progress: Counter[int] = field(default_factory=Counter)

    def run(self) -> Run:
        """Finish the run, or else write a checkpoint and raise KeyboardInterrupt or `Stopped`."""
        plan, state = self.plan, self.state
        self._done = sum(max(batch.step, 0) * len(batch.indices) for batch in state.batches)
        self._saved_at = self._table_due = time.monotonic()
        self._unsaved = False
        self._report()
        done_before = self._done
        with self.stop.listening():
            try:
                # All chunks meet at the start, at each snapshot and at the end.
                for meeting in sorted({0, *plan.snapshot_steps, plan.steps}):
                    self._bring_all_to(meeting)
                    together = all(batch.step == meeting for batch in state.batches)
                    if together and meeting in plan.snapshot_steps:
                        self.writer.write_snapshot(meeting)
                    if meeting in (0, plan.steps):
                        self._save()
            except (KeyboardInterrupt, Stopped) as error:
                self._save()
                self.writer.write_members()
                if isinstance(error, KeyboardInterrupt) and not self.stop.is_late:
                    raise
                late = _LATE if self._done > done_before else _TOO_SHORT
                raise Stopped(str(error) or late) from None
            return self.writer.finish()

    def _bring_all_to(self, meeting: int) -> None:
        batches = self.state.batches
        waiting = sorted((b.step, chunk) for chunk, b in enumerate(batches) if b.step < meeting)
        under_way = 0
        while waiting or under_way:
            leg: Outcome | None
            with self.stop.allowed():
                # Each further worker gets a spare job, so that none waits while files are written.
                if waiting and under_way < 2 * (workers := self.executor.workers()) - 1:
                    _, chunk = heapq.heappop(waiting)
                    # Workers may have joined a cluster since the chunks were made.
                    if self.plan.study.scheduler and len(waiting) + under_way + 1 < workers:
                        for part in self.state.halve(chunk)[1:]:
                            heapq.heappush(waiting, (batches[part].step, part))
                    has_work = batches[chunk].step < 0 or len(batches[chunk].running)
                    leg = None if has_work else self._idle_leg(chunk)
                    if leg is None:
                        self.executor.submit(
                            chunk, self.plan.job(batches[chunk], bool(self.state.compiles))
                        )
                        under_way += 1
                        continue
                else:
                    chunk, leg = self.executor.collect(self._observe)
                    under_way -= 1
            if isinstance(leg, OutOfMemory):
                for part in self._halve(chunk):
                    heapq.heappush(waiting, (batches[part].step, part))
                continue
            self._enter(chunk, leg)
            if leg.batch.step < meeting:
                heapq.heappush(waiting, (leg.batch.step, chunk))
            self._keep_files_fresh()

    def _halve(self, chunk: int) -> list[int]:
        """Split a chunk that did not fit. No member's result depends on its chunk."""
        members = self.state.batches[chunk].indices
        del self._in_progress[chunk]
        if len(members) == 1:
            raise Stopped(
                f"Memory ran out, even for member {members[0]} alone. What was done is saved. "
                "It needs more memory, or fewer workers."
            )
        return self.state.halve(chunk)

    def _idle_leg(self, chunk: int) -> Leg:
        """Return the next leg of a chunk whose members have all ended, which takes no work."""
        batch = self.state.batches[chunk]
        return Leg(replace(batch, step=self.plan.next_stop(batch)), {}, {}, [])

    def _enter(self, chunk: int, leg: Leg) -> None:
        state, before, batch = self.state, self.state.batches[chunk], leg.batch
        steps, is_last = slice(before.step + 1, batch.step + 1), batch.step == self.plan.steps
        state.batches[chunk] = batch
        for name, rows in leg.norms.items():
            state.norms[name][batch.indices, steps] = rows
        state.add_spectra(batch, leg.spectra)
        if is_last:
            state.before_last[chunk] = before
        images = {}
        number = self.plan.leg_ends.index(batch.step)
        is_due = is_last or number <= _EARLY_IMAGES or number.bit_count() == 1
        for place in before.running:
            member, step = int(batch.indices[place]), self.plan.step_at(batch.members.t[place])
            is_shown = is_due or place not in batch.running
            if is_shown and step > before.step and member in self.writer.pictured:
                images[member, step] = leg.planes[place]
        state.images |= images
        self._unsaved = True
        self.writer.add_leg(batch, steps, list(images))
        del self._in_progress[chunk]
        self._done += (batch.step - max(before.step, 0)) * len(batch.indices)
        self._report()

    def _keep_files_fresh(self) -> None:
        if time.monotonic() - self._saved_at >= self.plan.study.checkpoint_every:
            self._save()
        if (now := time.monotonic()) >= self._table_due:
            self.writer.write_members()
            # A large table is rewritten less often, so that it never takes 1 % of the time.
            self._table_due = now + max(_TABLE_SECONDS, 100 * (time.monotonic() - now))

    def _save(self) -> None:
        if self._unsaved:
            self.checkpoints.save(self.plan.study, self.state)
        self._saved_at, self._unsaved = time.monotonic(), False

    def _observe(self, chunk: int, member_steps: int) -> None:
        self._in_progress[chunk] += member_steps
        self._report()

    def _report(self) -> None:
        total = self.plan.steps * self.plan.count
        self.progress(min(self._done + self._in_progress.total(), total), total)
