"""One leg of one chunk: the unit of work, which any process can do from the job alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_offshell.evolution.batch import Batch
from torch_offshell.evolution.portrait import portray
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.band import Band
from torch_offshell.numerics.device import Array, choose_device
from torch_offshell.numerics.grid import Grid
from torch_offshell.numerics.implicit import Solver
from torch_offshell.numerics.kernels import fusion
from torch_offshell.relativity.methods import Equations
from torch_offshell.relativity.projection import project
from torch_offshell.relativity.slices import Origin, from_state, to_state
from torch_offshell.spacetimes.catalogue import SPACETIMES, Family
from torch_offshell.study.members import Members
from torch_offshell.study.named_laws import named_law
from torch_offshell.study.settings import Study
from torch_offshell.study.source import as_tensors

Observer = Callable[[int, int], None]
"""Told a chunk, and how many more of its member-steps are done."""


@dataclass(frozen=True)
class Leg:
    """A job's result: the batch, its rows of the record, and what `portray` returns."""

    batch: Batch
    record: Array
    spectra: Array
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

    def stepper(self, device: torch.device) -> Stepper:
        """Build the stepper, which checks every setting of the physics."""
        study = self.study
        assert study.n and study.box, "The study is resolved."
        grid = Grid(study.n, study.box, device)
        values = as_tensors(self.values, grid)
        origin = Origin([], [], None)
        if study.data in SPACETIMES:
            origin = Family(SPACETIMES[study.data], grid, values, study.direction).origin
        gauge, exact = origin.gauge(study.slicing, study.shift)
        solver = Solver(study.tolerance, max_iterations=study.max_iterations)
        make, defaults = named_law(study.law)
        law = make(**{name: value for name, value in values.items() if name in defaults})
        band = Band(grid, study.filter)
        equations = Equations(self.method, band, law, solver, study.preconditioner)
        count = len(self.batch.members)
        return Stepper(equations, gauge, self.times, study.dt, count, exact, self.fused)

    def run(self, count: Callable[[int], None] = lambda member_steps: None) -> Leg:
        """Do the leg on the study's device, telling `count` of the member-steps as they end."""
        device = choose_device(self.study.device)
        stepper, batch = self.stepper(device), self.batch
        grid, state = stepper.equations.band.grid, batch.state.to(device)
        if batch.step < 0 and self.study.project:
            kept = from_state(stepper.equations.band.filter(state), grid.box)
            state = stepper.gauge.start(to_state(project(kept, filter=self.study.filter).slice))
        # Within the job, members and steps count from zero.
        local = replace(
            batch, members=np.arange(len(batch.members)), state=state, step=min(batch.step, 0)
        )
        done, record = stepper.advance(
            local, len(self.times) - 1, lambda step: count(int((step.row >= 0).sum()))
        )
        with torch.no_grad(), fusion(self.fused):
            spectra, planes = portray(grid, done.state)
        step = batch.step + len(record)
        done = replace(done, members=batch.members, state=done.state.cpu(), step=step)
        return Leg(done, record, spectra, planes)
