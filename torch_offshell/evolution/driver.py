"""Taking a batch through a leg, on one grid or on grids of its members' own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.assembly import Recipe
from torch_offshell.evolution.control.grids import excess_violation
from torch_offshell.evolution.control.mixed_grids import SHAPE_COLUMNS, own_fields, with_fields
from torch_offshell.evolution.control.schedule import chunk_size, in_parts
from torch_offshell.evolution.initial.projection import solve_members
from torch_offshell.evolution.loop import Leg, Step, measure_start
from torch_offshell.evolution.members import Batch, Members
from torch_offshell.evolution.records import Indices, Mask, Table
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.domain.space import Shape, as_shape
from torch_offshell.numerics.kernels.replay import Recordings
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.parts import FINISHED, RUNNING, UNSOLVED
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.slices.slice import to_state, unchecked_slice
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.walls.data import first_fields

Observer = Callable[[Step], None]


@dataclass(frozen=True)
class Driver:
    """A recipe with its report times. If it `is_tracked`, its steps' tensors stay usable."""

    recipe: Recipe
    times: Array
    is_tracked: bool = False
    _steppers: dict[Shape, Stepper] = field(default_factory=dict)
    _recordings: Recordings = field(default_factory=Recordings)

    def stepper(self, shape: Shape | tuple[int, ...]) -> Stepper:
        """Return the equations on a grid."""
        key = as_shape(shape[-3:])
        if key not in self._steppers:
            self._steppers[key] = replace(
                self.recipe.stepper(key, self.times), recordings=self._recordings
            )
        return self._steppers[key]

    def columns(self, shape: Shape) -> tuple[str, ...]:
        """Return what is recorded."""
        return self.stepper(shape).columns + (SHAPE_COLUMNS if self.recipe.chooser else ())

    @torch.no_grad()
    def first_shapes(self, stage: Stage) -> list[Shape]:
        """Return the grid on which each of these members should start."""
        chooser, may_flatten = self.recipe.chooser, self.recipe.keeps_symmetry
        assert chooser, "The grid is to be chosen."
        scales = Scales(stage, chooser.accuracy).variations
        each = zip(stage.smooth.unbind(1), scales.unbind(1), strict=True)
        return [chooser.first_shape(fields, own, may_flatten) for fields, own in each]

    def advance(
        self, batch: Batch, stop: int, observe: Observer = lambda step: None
    ) -> tuple[Batch, Table]:
        """Evolve to the report time `stop`, calling `observe` after each step.

        Return the new batch, and its record (member, time) for the report times after `batch.step`.
        A member's rows are NaN once it has ended.
        """
        ledger = _Ledger(self, batch, stop, observe)
        while len(places := ledger.next_members()):
            stepper = self.stepper(ledger.fields[places[0]].shape)
            if batch.step >= 0 or not self.recipe.project:  # Solving the data is not replayed.
                places = stepper.groups(places, self.is_tracked)[0]
            if self.recipe.chooser:  # The chunk was made for a smaller grid.
                domain = stepper.system.domain
                places = in_parts(places, chunk_size(domain.points, domain.device))[0]
            state, members = ledger.state_of(places), ledger.members.take(places)
            with stepper.working(len(places), self.is_tracked):
                if batch.step >= 0:
                    leg = Leg(stepper, places, state, members, stop, self.is_tracked)
                    del state
                    leg.run(ledger.receive_)
                    continue
                if self.recipe.project:
                    state, members = self._projected(stepper, state, members)
                ledger.receive_(measure_start(stepper, places, state, members))
        return with_fields(Batch(ledger.members, batch.state, stop), ledger.fields), ledger.record

    def _projected(
        self, stepper: Stepper, state: Tensor, members: Members
    ) -> tuple[Tensor, Members]:
        """Solve the constraints within the band. What lies outside it is left to be measured."""
        system, recipe = stepper.system, self.recipe
        own = {k: v.expand(recipe.size)[members.index] for k, v in system.matter.values.items()}
        kept = system.chart.cleaned(state)
        arrays = State(system.layout, kept).to_arrays()
        data = unchecked_slice(arrays, system.domain.space, system.matter.with_values(own))
        result, failed = solve_members(
            data, recipe.filter, recipe.remove_momentum, recipe.project == "matter"
        )
        status = np.where(failed, UNSOLVED, RUNNING).astype(object)
        members = replace(members, status=status, reason=np.array(result.reason, dtype=object))
        indices = to_device(members.index, state, torch.int64)
        solved = first_fields(system, to_state(result.slice), indices, recipe.size)
        return solved + (state - kept), members


class _Ledger:
    """What a leg has given so far: each member's last kept fields and state, and the record."""

    def __init__(self, driver: Driver, batch: Batch, stop: int, observe: Observer) -> None:
        self._recipe, self._step, self._stop, self._observe = (
            driver.recipe,
            batch.step,
            stop,
            observe,
        )
        self.fields, self.members = own_fields(batch), batch.members
        shape = len(batch.members), stop - batch.step
        columns = driver.columns(as_shape(self.fields[0].shape[-3:]))
        self._chart = driver.stepper(self.fields[0].shape).system.chart
        self.record = {name: np.full(shape, np.nan) for name in columns}

    def next_members(self) -> Indices:
        """Return members of one grid that have further to go, with the hindmost first."""
        members = self.members
        places = np.flatnonzero((members.status == RUNNING) & (members.report < self._stop))
        if not (self._recipe.chooser and len(places)):
            return places
        # Most go on to finer grids, and gather there.
        shape = min(members.shape[places].tolist(), key=math.prod)
        places = places[(members.shape[places] == shape).all(axis=1)]
        return places[np.argsort(members.report[places], kind="stable")]

    def state_of(self, places: Indices) -> Tensor:
        return torch.cat([self.fields[place] for place in places], dim=1)

    def receive_(self, step: Step) -> Mask:
        """Keep what a step has given. Return who must go on, or go back, on another grid."""
        self._observe(step)
        members, row = step.members, step.row
        is_last = (members.status != RUNNING) | (members.report == self._stop)
        kept, shapes = is_last | step.reported, members.shape
        if self._recipe.chooser:
            kept, shapes = self._regridded_(step, kept)
            row = row | dict(zip(SHAPE_COLUMNS, members.shape.T, strict=True))
        for name, column in self.record.items() if (written := kept & step.reported).any() else ():
            column[step.places[written], members.report[written] - self._step - 1] = row[name][
                written
            ]
        if len(saved := np.flatnonzero(kept if self._recipe.chooser else is_last)):
            own = replace(members, shape=shapes).take(saved)
            self.members = self.members.with_rows(step.places[saved], own)
            for index in saved.tolist():
                fields = step.state[:, index : index + 1].clone()
                self.fields[step.places[index]] = self._chart.resampled(
                    fields, as_shape(shapes[index].tolist())
                )
        return np.asarray((shapes != members.shape).any(axis=1))

    def _regridded_(self, step: Step, due: Mask) -> tuple[Mask, Indices]:
        """Return whose interval is kept, and each next grid. The others go back, on a finer one."""
        chooser, members = self._recipe.chooser, step.members
        assert chooser, "The grid is to be chosen."
        kept, shapes = due.copy(), members.shape.copy()
        excess = np.zeros(len(due))
        if self._recipe.imposes_law and step.reported.any():
            excess = excess_violation(members, step.row) * step.reported
        for index in np.flatnonzero(due).tolist():
            shape, status = as_shape(shapes[index].tolist()), members.status[index]
            is_start = self._step < 0
            new, repeats = chooser.next_shape(shape, members.tails[index], excess[index], is_start)
            if repeats and (not is_start or status in (RUNNING, FINISHED)):
                place = step.places[index : index + 1]
                kept[index], shapes[index] = False, np.maximum(new, shape)
                self.fields[place[0]] = self._chart.resampled(
                    self.fields[place[0]], as_shape(shapes[index].tolist())
                )
                earlier = replace(self.members.take(place), shape=shapes[index : index + 1])
                self.members = self.members.with_rows(place, earlier)
            elif status == RUNNING:
                shapes[index] = new
        return kept, shapes
