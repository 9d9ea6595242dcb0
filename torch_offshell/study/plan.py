"""A resolved study, cut into chunks of members and legs of time."""

import bisect
import copy
import math
from dataclasses import replace
from uuid import uuid4

import numpy as np

from torch_offshell.errors import InputError, unknown
from torch_offshell.evolution.control import schedule
from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.records import Indices, select
from torch_offshell.evolution.refusals import require_supported
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, gigabytes, require_memory
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.study.execution.job import Job
from torch_offshell.study.settings.members import expand, parameters_of
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.recipe import nominal_shape, recipe_of
from torch_offshell.study.storage.run_state import RunState

MAX_POINTS = 512**3


class Plan:
    """What a study's run consists of. Making one checks the study, and writes nothing.

    `driver` and its `stepper` are the whole ensemble's, on the host and in the first member's box.
    They describe the run, and take no step.
    """

    def __init__(self, study: Study) -> None:
        assert study.dt, "The study is resolved."
        self.study, self.members, self._id = study, expand(study), uuid4()
        self.parameters = parameters_of(self.members)
        self.shape = nominal_shape(study, self.parameters)
        self.points = math.prod(self.shape)
        if self.points > MAX_POINTS:
            raise InputError(
                f"n asks for {self.points:,} points, past the limit of 512³. It would need about "
                f"{gigabytes(self.points * WORKING_BYTES_PER_POINT)} of memory. Lower --n."
            )
        if not study.scheduler and study.points and choose_device(study.device).type == "cpu":
            require_memory(self.points * WORKING_BYTES_PER_POINT, "This study", "Lower --n")
        self.count = len(self.members["method"])
        self.times = schedule.report_times(study.dt, study.t_end, study.snapshots)
        self.steps = len(self.times) - 1
        self.snapshot_steps = np.searchsorted(self.times, study.snapshots).tolist()
        self.leg_ends = schedule.leg_ends(
            self.steps, schedule.leg_length(self.points, study.accuracy), self.snapshot_steps
        )
        recipe = recipe_of(study, self.members["method"][0], self.parameters, self.count)
        self.driver = self._latest = Driver(replace(recipe, compile="off"), self.times)
        self.stepper, self.columns = (
            self.driver.stepper(self.shape),
            self.driver.columns(self.shape),
        )
        for method in dict.fromkeys(self.members["method"].tolist()):
            require_supported(
                self.stepper.system, method, bool(recipe.chooser), study.preconditioner
            )
        shown = self.stepper.observables.with_norms
        if study.show not in (None, *shown):
            raise unknown("observable to show", study.show, shown)
        costliest = max(self.members["method"], key=lambda name: METHODS[name].solves_in_stages)
        self.bytes_per_point = replace(self.stepper, method=METHODS[costliest]()).bytes_per_point

    def on_device(self, device: str) -> "Plan":
        """Return the same plan with its device settled."""
        placed = copy.copy(self)
        placed.study = self.study.model_copy(update={"device": device})
        return placed

    def driver_of(self, members: Indices) -> Driver:
        """Return the `driver` in the box that these members share."""
        space = self.study.where(select(self.parameters, members[:1]))
        if space != self._latest.recipe.space:
            self._latest = Driver(replace(self.driver.recipe, space=space), self.times)
        return self._latest

    def chunks(self, size: int) -> list[Indices]:
        """Split the members into chunks of one method and one box, of at most this size."""
        groups: dict[object, list[int]] = {}
        shared = (self.members[name].tolist() for name in ("method", *self.study.box_parameters))
        for member, key in enumerate(zip(*shared, strict=True)):
            groups.setdefault(key, []).append(member)
        return [part for own in groups.values() for part in schedule.in_parts(np.array(own), size)]

    def next_stop(self, batch: Batch) -> int:
        """Return the report time at which a batch's next leg ends."""
        return self.leg_ends[bisect.bisect_right(self.leg_ends, batch.step)]

    def step_at(self, t: float) -> int:
        """Return the number of a report time, or -1 for a time between two."""
        step = int(np.searchsorted(self.times, t))
        return step if self.times[min(step, self.steps)] == t else -1

    def job(self, batch: Batch, compiles: bool = False) -> Job:
        """Return the job that takes a batch through its next leg."""
        study = self.study.model_copy(update={"parameters": {}, "table": {}})
        if compiles:
            study = study.model_copy(update={"compile": "on"})
        method = self.members["method"][batch.indices[0]]
        return Job(
            study,
            method,
            select(self.parameters, batch.indices),
            batch,
            self.next_stop(batch),
            self._id,
        )

    def compiles(self, state: RunState) -> bool:
        """Whether all is compiled at once. On a GPU that changes bits, so a run never switches."""
        if state.compiles is not None and self.study.compile == "auto":
            return state.compiles
        work = self.count * self.points * self.steps
        return schedule.compile_choice(self.study.compile, self.study.device, work) == "on"
