"""One leg of one chunk: the unit of work, which any process can do from the job alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torch_offshell.evolution.batch import Batch, Table
from torch_offshell.evolution.loop import advance
from torch_offshell.evolution.projection import project
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array, choose_device
from torch_offshell.observables.spectra import plane, spectra
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.part import RUNNING, UNSOLVED
from torch_offshell.relativity.slices.slice import to_state, unchecked_slice
from torch_offshell.study.settings.members import Members
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.recipe import grid_of, recipe_of

Observer = Callable[[int, int], None]
"""Told a chunk, and how many more of its member-steps are done."""


@dataclass(frozen=True)
class Leg:
    """A job's result: the batch, its rows of the norms, its spectra and a plane of each H."""

    batch: Batch
    norms: Table
    spectra: Table
    planes: Array


@dataclass(frozen=True)
class Job:
    """Take `batch`, which is on the host, from the first of `times` to the last.

    `study` is resolved and carries no members: `values` has the parameters of this batch's.
    """

    study: Study
    method: str
    values: Members
    batch: Batch
    times: Array
    fused: bool

    def run(self, count: Callable[[int], None] = lambda member_steps: None) -> Leg:
        """Do the leg on the study's device, telling `count` of the member-steps as they end."""
        device, size = choose_device(self.study.device), len(self.batch.members)
        recipe = recipe_of(self.study, self.method, self.values, size, device)
        stepper = recipe.stepper(grid_of(self.study, device), self.times, self.fused)
        # Within the job, members and steps count from zero.
        state, step = self.batch.state.to(device), min(self.batch.step, 0)
        batch = replace(self.batch, members=np.arange(size), state=state, step=step)
        if step < 0 and self.study.project:
            batch = _projected(batch, stepper, self.study.filter)
        batch, norms = advance(
            stepper, batch, len(self.times) - 1, lambda step: count(int((step.row >= 0).sum()))
        )
        with stepper.working():
            stage = stepper.system.stage(batch.state)
            pictures = spectra(stage), plane(stage.constraints[0])
        step = max(self.batch.step, 0) + len(self.times) - 1
        batch = replace(batch, members=self.batch.members, state=batch.state.cpu(), step=step)
        return Leg(batch, norms, *pictures)


def _projected(batch: Batch, stepper: Stepper, removed: int) -> Batch:
    system = stepper.system
    kept = State(system.layout, system.band.filter(batch.state))
    result = project(
        unchecked_slice(kept.to_arrays(), system.grid.box, system.matter), filter=removed
    )
    status = tuple(UNSOLVED if reason else RUNNING for reason in result.reason)
    state = system.start(to_state(result.slice))
    return replace(batch, state=state, status=status, reason=result.reason)
