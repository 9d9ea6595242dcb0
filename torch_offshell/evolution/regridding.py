"""A leg in which members change their grids. Between two report times they go in groups by grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from torch_offshell.evolution.batch import Batch, Indices, Table, select
from torch_offshell.evolution.diagnostics import TAILS
from torch_offshell.evolution.grid_choice import GridChooser, excess_violation
from torch_offshell.evolution.mixed_grids import SHAPE_COLUMNS, own_fields, with_fields
from torch_offshell.evolution.schedule import chunk_size
from torch_offshell.numerics.spectral.grid import Shape, as_shape
from torch_offshell.numerics.spectral.spectra import resample
from torch_offshell.relativity.part import FINISHED, RUNNING

Advance = Callable[[Batch, int], tuple[Batch, Table]]
"""Takes a batch of one grid to a report time."""


class Regridding:
    """One leg of a batch. Its record has the `SHAPE_COLUMNS` too."""

    def __init__(self, batch: Batch, stop: int, chooser: GridChooser, imposes_law: bool) -> None:
        self._batch, self._stop, self._chooser, self._imposes_law = (
            batch,
            stop,
            chooser,
            imposes_law,
        )
        self._fields, self._t = own_fields(batch), batch.t.copy()
        self._status, self._reason = list(batch.status), list(batch.reason)
        self._memory = {name: column.copy() for name, column in batch.memory.items()}
        self._record: Table = {}

    def run(self, advance: Advance, count: Callable[[int], None]) -> tuple[Batch, Table]:
        """Do the leg, telling `count` how many members have reached each report time."""
        for step in range(self._batch.step, self._stop):
            waiting = [place for place, status in enumerate(self._status) if status == RUNNING]
            arriving = len(waiting) * (step >= 0)
            while waiting:
                groups = list(self._groups(waiting))
                waiting = [place for group in groups for place in self._try(advance, step, *group)]
            count(arriving)
        batch = replace(self._batch, step=self._stop, t=self._t, memory=self._memory)
        batch = replace(batch, status=tuple(self._status), reason=tuple(self._reason))
        return with_fields(batch, self._fields), self._record

    def _groups(self, places: list[int]) -> Iterator[tuple[Shape, Indices]]:
        by_shape: dict[Shape, list[int]] = {}
        for place in sorted(places):
            by_shape.setdefault(as_shape(self._fields[place].shape[-3:]), []).append(place)
        for shape, group in by_shape.items():
            size = chunk_size(math.prod(shape), self._batch.state.device)
            for part in np.array_split(group, -(-len(group) // size)):
                yield shape, part

    def _try(self, advance: Advance, step: int, shape: Shape, places: Indices) -> Iterator[int]:
        """Take a group to the next report time, and yield those that must do so again."""
        state = torch.cat([self._fields[place] for place in places], dim=1)
        memory = select(self._memory, places) if step >= 0 else {}
        part = Batch.start(self._batch.members[places], state)
        done, rows = advance(replace(part, step=step, t=self._t[places], memory=memory), step + 1)
        rows |= {name: n + 0 * rows["l2_h"] for name, n in zip(SHAPE_COLUMNS, shape, strict=True)}
        excess = excess_violation(done.memory, rows, shape) * self._imposes_law
        for index, place in enumerate(places.tolist()):
            tails = np.array([done.memory[name][index] for name in TAILS])
            new, repeats = self._chooser.next_shape(shape, tails, excess[index])
            if repeats and (step >= 0 or done.status[index] in (RUNNING, FINISHED)):
                finer = as_shape(np.maximum(new, shape).tolist())
                self._fields[place] = resample(self._fields[place], finer)
                yield place
                continue
            own = done.state[:, index : index + 1]
            self._fields[place] = resample(own, new) if done.status[index] == RUNNING else own
            self._keep(place, step - self._batch.step, done, rows, index)

    def _keep(self, place: int, row: int, done: Batch, rows: Table, index: int) -> None:
        count, length = len(self._t), self._stop - self._batch.step
        self._t[place] = done.t[index]
        self._status[place], self._reason[place] = done.status[index], done.reason[index]
        for name, column in done.memory.items():
            self._memory.setdefault(name, np.full(count, np.nan))[place] = column[index]
        self._record = self._record or {name: np.full((count, length), np.nan) for name in rows}
        for name, column in rows.items():
            self._record[name][place, row] = column[index, 0]
