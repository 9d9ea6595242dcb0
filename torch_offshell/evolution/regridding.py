"""A leg in which members change their grids. They go in groups by grid, until theirs changes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torch_offshell.evolution.batch import Batch, Indices, Mask, Table, select
from torch_offshell.evolution.diagnostics import TAILS
from torch_offshell.evolution.grid_choice import GridChooser, excess_violation
from torch_offshell.evolution.loop import Arrival, Review
from torch_offshell.evolution.mixed_grids import SHAPE_COLUMNS, own_fields, with_fields
from torch_offshell.evolution.schedule import chunk_size
from torch_offshell.numerics.spectral.grid import Shape, as_shape
from torch_offshell.numerics.spectral.spectra import resample
from torch_offshell.relativity.part import FINISHED, RUNNING

Advance = Callable[[Batch, Indices, int, Review], None]
"""Does `loop.advance_under_review` for a batch of one grid."""


class Regridding:
    """One leg of a batch. Its record has the `SHAPE_COLUMNS` too.

    `count` is told how many members reach report times, as they do.
    """

    def __init__(
        self,
        batch: Batch,
        stop: int,
        chooser: GridChooser,
        imposes_law: bool,
        count: Callable[[int], None],
    ) -> None:
        self._batch, self._stop, self._count = batch, stop, count
        self._chooser, self._imposes_law = chooser, imposes_law
        self._fields, self._t = own_fields(batch), batch.t.copy()
        self._reached = np.full(len(batch.members), batch.step)
        self._status, self._reason = list(batch.status), list(batch.reason)
        self._memory = {name: column.copy() for name, column in batch.memory.items()}
        self._record: Table = {}

    def run(self, advance: Advance) -> tuple[Batch, Table]:
        """Do the leg."""
        while waiting := self._waiting():
            shape = min(waiting, key=math.prod)  # Most go on to finer grids, and gather there.
            size = chunk_size(math.prod(shape), self._batch.state.device)
            for places in np.array_split(waiting[shape], -(-len(waiting[shape]) // size)):
                review = partial(self._review, places, shape)
                advance(self._part(places), self._reached[places], self._stop, review)
        batch = replace(self._batch, step=self._stop, t=self._t, memory=self._memory)
        batch = replace(batch, status=tuple(self._status), reason=tuple(self._reason))
        return with_fields(batch, self._fields), self._record

    def _waiting(self) -> dict[Shape, list[int]]:
        """Return the members that have further to go, by grid, with the hindmost first."""
        by_shape: dict[Shape, list[int]] = {}
        for place in np.argsort(self._reached, kind="stable").tolist():
            if self._status[place] == RUNNING and self._reached[place] < self._stop:
                by_shape.setdefault(as_shape(self._fields[place].shape[-3:]), []).append(place)
        return by_shape

    def _part(self, places: Indices) -> Batch:
        state, step = torch.cat([self._fields[place] for place in places], dim=1), self._batch.step
        memory = select(self._memory, places) if step >= 0 else {}
        part = Batch.start(self._batch.members[places], state)
        reason = tuple(self._reason[place] for place in places)
        return replace(part, step=step, t=self._t[places], reason=reason, memory=memory)

    def _review(self, places: Indices, shape: Shape, arrival: Arrival) -> Mask:
        """Keep each member's interval, unless it must be done again. Return who changes grid."""
        done, row, places = arrival.batch, arrival.row, places[arrival.positions]
        row = row | {
            name: n + 0 * row["l2_h"] for name, n in zip(SHAPE_COLUMNS, shape, strict=True)
        }
        excess = excess_violation(done.memory, row, shape) * self._imposes_law
        tails = np.stack([done.memory[name] for name in TAILS], axis=1)
        kept, changes = np.ones(len(places), dtype=bool), np.zeros(len(places), dtype=bool)
        for index, place in enumerate(places.tolist()):
            new, repeats = self._chooser.next_shape(shape, tails[index], excess[index])
            status, own = done.status[index], done.state[:, index : index + 1]
            if repeats and (arrival.report[index] > 0 or status in (RUNNING, FINISHED)):
                finer = as_shape(np.maximum(new, shape).tolist())
                self._fields[place], kept[index] = resample(self._fields[place], finer), False
            else:
                self._fields[place] = resample(own, new) if status == RUNNING else own
                self._status[place], self._reason[place] = status, done.reason[index]
            changes[index] = new != shape
        self._keep(places[kept], arrival, kept, select(row, kept))
        return changes

    def _keep(self, places: Indices, arrival: Arrival, kept: Mask, row: Table) -> None:
        shape, report = (len(self._t), self._stop - self._batch.step), arrival.report[kept]
        self._t[places], self._reached[places] = arrival.batch.t[kept], report
        for name, column in arrival.batch.memory.items():
            self._memory.setdefault(name, np.full(shape[0], np.nan))[places] = column[kept]
        self._record = self._record or {name: np.full(shape, np.nan) for name in row}
        for name, column in row.items():
            self._record[name][places, report - self._batch.step - 1] = column
        self._count(int((report > 0).sum()))
