"""A resolved study, cut into chunks of members and legs of time."""

import bisect
import logging
import math
import shutil
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from torch_offshell.errors import InputError
from torch_offshell.evolution import schedule
from torch_offshell.evolution.batch import COLUMNS, Batch
from torch_offshell.evolution.portrait import SPECTRA
from torch_offshell.numerics.band import highest_modes
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.grid import as_shape
from torch_offshell.numerics.memory import (
    WORKING_BYTES_PER_POINT,
    free_memory,
    gigabytes,
    require_memory,
)
from torch_offshell.relativity.inspection import unresolved_share
from torch_offshell.spacetimes.catalogue import SPACETIMES
from torch_offshell.study.cores import available_cores
from torch_offshell.study.job import Job
from torch_offshell.study.ledger import Ledger, empty_record
from torch_offshell.study.members import expand, parameters_of
from torch_offshell.study.settings import Study
from torch_offshell.study.source import Source

MAX_POINTS = 512**3
_PROCESS_BYTES = 0.7e9
_HOST = torch.device("cpu")
_LEAST_SHARED_POINTS = 8000
_NOTICEABLE_LOSS = 0.05


class Plan:
    """What a study's run consists of. Making one checks the study, and writes nothing."""

    def __init__(self, study: Study) -> None:
        assert study.n, "The study is resolved."
        self.study, self.shape = study, as_shape(study.n)
        self.is_built_in = study.data in SPACETIMES
        self.points = math.prod(self.shape)
        if self.points > MAX_POINTS:
            raise InputError(
                f"n asks for {self.points:,} points, past the limit of 512³. It would need about "
                f"{gigabytes(self.points * WORKING_BYTES_PER_POINT)} of memory. Lower --n."
            )
        highest_modes(self.shape, study.filter)
        self.members = expand(study)
        self.parameters = parameters_of(self.members)
        self.count = len(self.members["method"])
        self.times = schedule.report_times(study.dt, study.t_end, study.snapshots)
        self.steps = len(self.times) - 1
        self.snapshot_steps = np.searchsorted(self.times, study.snapshots).tolist()
        self.leg_ends = schedule.leg_ends(
            self.steps, schedule.leg_length(self.points), self.snapshot_steps
        )

    def chunk_size(self, largest: int, workers: int, ledger: Ledger | None) -> int:
        """Give every worker a chunk, unless the chunks would be too small to gain from it."""
        if ledger:
            return max(len(batch.members) for batch in ledger.batches)
        share = max(math.ceil(self.count / workers), _LEAST_SHARED_POINTS // self.points)
        return min(largest, share)

    def useful_forks(self, ledger: Ledger | None) -> int:
        """Return how many processes of one thread should share the run, where 1 means threads."""
        study, cores = self.study, available_cores()
        if study.workers or study.scheduler or choose_device(study.device) != _HOST:
            return 1
        size = self.chunk_size(schedule.chunk_size(self.points, _HOST), cores, ledger)
        chunks = len(ledger.batches if ledger else self._chunks(size))
        spare = free_memory() - self._held_bytes(ledger)
        forks = min(cores, chunks, int(spare // (_PROCESS_BYTES + self._flight_bytes(size))))
        # Threads do pay on a large grid, so there it would be a loss to leave half the cores idle.
        is_large = self.points > schedule.CPU_CHUNK_POINTS
        return 1 if is_large and 2 * forks <= cores else max(forks, 1)

    @property
    def _components(self) -> int:
        return 12 if (self.study.slicing, self.study.shift) == ("geodesic", "zero") else 16

    def _held_bytes(self, ledger: Ledger | None) -> int:
        """Each member's latest slice and the one before its last leg; the record and its plots."""
        slices = (0 if ledger else 2) * self._components * self.points
        return 8 * self.count * (slices + 3 * len(COLUMNS) * (self.steps + 1))

    def _flight_bytes(self, chunk_size: int) -> int:
        return min(chunk_size, self.count) * self.points * WORKING_BYTES_PER_POINT

    def require_room(
        self, folder: Path, chunk_size: int, local_processes: int, ledger: Ledger | None
    ) -> None:
        """Refuse a run that memory or the disk cannot hold. A resumed `ledger` is held already."""
        flight = self._flight_bytes(chunk_size) if self.study.device == "cpu" else 0
        needed = self._held_bytes(ledger) + local_processes * (_PROCESS_BYTES + flight)
        remedy = "Lower --n, the number of members or the number of steps"
        require_memory(needed, "This study", remedy)
        existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
        free = shutil.disk_usage(existing).free
        fields = 22 + 2 * self._components + 42 * len(self.snapshot_steps)
        on_disk = self.count * (8 * self.points * fields + 500 * (self.steps + 1))
        if on_disk > free and ledger is None:
            raise InputError(
                f"This study needs about {gigabytes(on_disk)} of disk, but {gigabytes(free)} is "
                f"free in {existing}. {remedy}, or choose another --out."
            )

    def job(self, batch: Batch, fused: bool = False) -> Job:
        """Return the job that takes a batch through its next leg."""
        stop = self.leg_ends[bisect.bisect_right(self.leg_ends, batch.step)]
        values = {name: column[batch.members] for name, column in self.parameters.items()}
        method, times = (
            self.members["method"][batch.members[0]],
            self.times[max(batch.step, 0) : stop + 1],
        )
        study = self.study.model_copy(update={"parameters": {}, "table": {}})
        return Job(study, method, values, batch, times, fused)

    def knows_exact_solution(self) -> bool:
        """Whether the data has an exact solution in the study's gauge."""
        return self._first_job(np.arange(1)).stepper(_HOST).exact is not None

    def _first_job(self, members: NDArray[np.int64]) -> Job:
        return self.job(Batch.start(members, torch.empty(0, device=_HOST)))

    def is_fused(self, ledger: Ledger) -> bool:
        """Whether the work that is left repays compilation. Results are the same either way."""
        methods = self.members["method"]
        chunks = [(methods[b.members[0]], len(b.members) * self.points) for b in ledger.batches]
        return schedule.should_compile(self.study.compile, chunks, self.steps - ledger.step)

    def start(self, source: Source, chunk_size: int) -> Ledger:
        """Make and check every member's initial data."""
        batches, loss = [], 0.0
        for members in self._chunks(chunk_size):
            job = self._first_job(members)
            stepper = job.stepper(_HOST)
            band = stepper.equations.band
            state = source.initial_state(band.grid, job.values, members)
            batches.append(Batch.start(members, stepper.gauge.start(state).clone()))
            if "noise" not in job.values:
                loss = max(loss, float(unresolved_share(band, state[:12]).max()))
        if loss > _NOTICEABLE_LOSS:
            logging.getLogger("torch_offshell").warning(
                "The filter removes %.0f%% of the initial data's variation. Raise --n.", 100 * loss
            )
        spectra = np.full((self.count, len(SPECTRA), max(self.shape) // 2 + 1), np.nan)
        return Ledger(batches, empty_record(self.steps, self.count), spectra)

    def _chunks(self, size: int) -> list[NDArray[np.int64]]:
        methods = self.members["method"]
        groups = (np.flatnonzero(methods == method) for method in dict.fromkeys(methods.tolist()))
        return [part for group in groups for part in np.array_split(group, -(-len(group) // size))]
