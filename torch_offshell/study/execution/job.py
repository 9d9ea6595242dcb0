"""One leg of one chunk: the unit of work, which any process can do from the job alone."""

import gc
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from uuid import UUID

import numpy as np
import torch

from torch_offshell.evolution.control.mixed_grids import own_fields, shapes_of
from torch_offshell.evolution.control.schedule import chunk_size, report_times
from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.loop import Step
from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.records import Table
from torch_offshell.numerics.device import Array, choose_device
from torch_offshell.numerics.memory import is_out_of_memory
from torch_offshell.observables.spectra import pictures, spectra
from torch_offshell.study.settings.members import Members
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.recipe import recipe_of

Observer = Callable[[int, int], None]
"""Told a chunk, and how many more of its member-steps are done."""


@dataclass(frozen=True)
class Leg:
    """A job's result: the batch, its rows of the norms, its spectra and each member's planes."""

    batch: Batch
    norms: Table
    spectra: Table
    planes: list[Table]


class OutOfMemory:
    """The result of a job that did not fit."""


Outcome = Leg | OutOfMemory


_DRIVERS: dict[Hashable, Driver] = {}
"""Those of this process's last chunks. Their recordings serve the next legs, and change no bit."""
_MOST_DRIVERS = 2


@lru_cache(maxsize=1)
def _report_times(dt: float, t_end: float, *snapshots: float) -> Array:
    return report_times(dt, t_end, snapshots)


@dataclass(frozen=True)
class Job:
    """Take `batch`, which is on the host, to the report time `stop`.

    `study` is resolved and carries no members: `values` has the parameters of this batch's.
    `plan` tells this run from any other.
    """

    study: Study
    method: str
    values: Members
    batch: Batch
    stop: int
    plan: UUID

    def run(self, count: Callable[[int], None] = lambda member_steps: None) -> Outcome:
        """Do the leg on the study's device, telling `count` of the member-steps as they end."""
        try:
            return self._leg(count)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        gc.collect()  # The failed leg's fields may hang in cycles.
        return OutOfMemory()

    def _driver(self) -> Driver:
        study, size = self.study, len(self.batch.indices)
        recipe = recipe_of(study, self.method, self.values, size, choose_device(study.device))
        return Driver(recipe, _report_times(recipe.dt, study.t_end, *study.snapshots))

    def _leg(self, count: Callable[[int], None]) -> Leg:
        key = self.plan, self.study.device, self.batch.indices.tobytes()
        driver = _DRIVERS.pop(key, None) or self._driver()

        def observe(step: Step) -> None:
            if done := int((step.reported & (step.members.report > 0)).sum()):
                count(done)

        # Within the job, members count from zero.
        members = replace(self.batch.members, index=np.arange(len(self.batch.indices)))
        batch = Batch(members, self.batch.state.to(driver.recipe.device), self.batch.step)
        batch, norms = driver.advance(batch, self.stop, observe)
        result = Batch(
            replace(batch.members, index=self.batch.indices), batch.state.cpu(), self.stop
        )
        leg = Leg(result, norms, *_spectra_and_planes(driver, batch))
        if len(batch.running) and self.stop < len(driver.times) - 1:
            _DRIVERS[key] = driver
            for oldest in [*_DRIVERS][:-_MOST_DRIVERS]:
                _DRIVERS.pop(oldest, None)
        return leg


def _spectra_and_planes(driver: Driver, batch: Batch) -> tuple[Table, list[Table]]:
    """Return the spectra and the planes, from each member's own grid."""
    shapes, fields, count = shapes_of(batch), own_fields(batch), len(batch.indices)
    shells = (
        max(batch.state.shape[-3:]) // 2 + 1
        if driver.recipe.space.kind == "torus"
        else batch.state.shape[2]
    )
    table: Table = {}
    planes: list[Table] = [{}] * count
    groups = (
        (driver.stepper(shape), places)
        for shape in set(shapes)
        for places in driver.stepper(shape).groups(np.flatnonzero([s == shape for s in shapes]))
    )
    for stepper, places in groups:
        with stepper.working(len(places)):
            state = torch.cat([fields[place] for place in places], dim=1)
            stage = stepper.stage(state, batch.members.take(places))
            for name, rows in spectra(stage).items():
                table.setdefault(name, np.full((count, shells), np.nan))[
                    places, : rows.shape[1]
                ] = rows
            found = pictures(stage)
        for index, place in enumerate(places):
            planes[place] = {name: each[index].copy() for name, each in found.items()}
    return table, planes


def survey(device: str, points: int, each: int, workers: int = 1) -> tuple[str, str, int]:
    """Return the resolved device, a description of it, and how many members a chunk has on it.

    So many `workers` run on this machine, and share the GPUs that this process sees.
    """
    chosen = choose_device(device)
    name, sharing = f"CPU, {torch.get_num_threads()} threads", workers
    if chosen.type == "cuda":
        name = torch.cuda.get_device_name(chosen)
        sharing = workers if ":" in device else -(-workers // torch.cuda.device_count())
    return device if ":" in device else chosen.type, name, chunk_size(points, chosen, each, sharing)
