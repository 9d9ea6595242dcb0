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

    `driver` and its `stepper` are the whole ensemble's, on the host. They describe the run, and
    take no step.
    """

    def __init__(self, study: Study) -> None:
        assert study.dt, "The study is resolved."
        self.study, self.shape, self._id = study, nominal_shape(study), uuid4()
        self.points = math.prod(self.shape)
        if self.points > MAX_POINTS:
            raise InputError(
                f"n asks for {self.points:,} points, past the limit of 512³. It would need about "
                f"{gigabytes(self.points * WORKING_BYTES_PER_POINT)} of memory. Lower --n."
            )
        if not study.scheduler and study.points and choose_device(study.device).type == "cpu":
            require_memory(self.points * WORKING_BYTES_PER_POINT, "This study", "Lower --n")
        self.members = expand(study)
        self.parameters = parameters_of(self.members)
        self.count = len(self.members["method"])
        self.times = schedule.report_times(study.dt, study.t_end, study.snapshots)
        self.steps = len(self.times) - 1
        self.snapshot_steps = np.searchsorted(self.times, study.snapshots).tolist()
        self.leg_ends = schedule.leg_ends(
            self.steps, schedule.leg_length(self.points, study.accuracy), self.snapshot_steps
        )
        for method in dict.fromkeys(self.members["method"].tolist()[::-1]) if study.space else ():
            recipe_of(study, method, self.parameters, self.count).stepper(self.shape, self.times)
        recipe = recipe_of(study, self.members["method"][0], self.parameters, self.count)
        self.driver = Driver(replace(recipe, compile="off"), self.times)
        self.stepper, self.columns = (
            self.driver.stepper(self.shape),
            self.driver.columns(self.shape),
        )
        shown = ("l2_h", "l2_m", *self.stepper.observables.names)
        if study.show not in (None, *shown):
            raise unknown("observable to show", study.show, shown)
        costliest = max(self.members["method"], key=lambda name: METHODS[name].solves_in_stages)
        self.bytes_per_point = replace(self.stepper, method=METHODS[costliest]()).bytes_per_point

    def on_device(self, device: str) -> "Plan":
        """Return the same plan with its device settled."""
        placed = copy.copy(self)
        placed.study = self.study.model_copy(update={"device": device})
        return placed

    def chunks(self, size: int) -> list[Indices]:
        """Split the members into chunks of one method, of at most this size."""
        methods = self.members["method"]
        groups = (np.flatnonzero(methods == method) for method in dict.fromkeys(methods.tolist()))
        return [part for group in groups for part in schedule.in_parts(group, size)]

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
        if compiles and study.device != "cpu":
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
        """Whether a GPU's kernels are compiled. That changes bits, so a run goes on as it began."""
        if state.compiles is not None and self.study.compile == "auto":
            return state.compiles
        work = self.count * self.points * self.steps
        return schedule.compile_choice(self.study.compile, self.study.device, work) == "on"
