"""Fitting a run to the machine: the size of its chunks, its processes, its memory and its disk."""

import math
import shutil
from pathlib import Path

from torch_offshell.errors import InputError
from torch_offshell.evolution.control import schedule
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.memory import (
    free_memory,
    gigabytes,
    require_memory,
)
from torch_offshell.study.execution.cores import available_cores
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.recipe import HOST
from torch_offshell.study.storage.run_state import RunState

_PROCESS_BYTES = 0.7e9
_LEAST_SHARED_POINTS, _THREADED_POINTS = 1000, 24_000


class Resources:
    """What a plan needs. A resumed `state` is in memory already."""

    def __init__(self, plan: Plan, state: RunState | None = None) -> None:
        self._plan, self._state = plan, state

    def chunk_size(self, largest: int, workers: int) -> int:
        """Give every worker a chunk, unless the chunks would be too small to gain from it."""
        plan = self._plan
        if self._state:
            return min(largest, max(len(batch.indices) for batch in self._state.batches))
        share = max(math.ceil(plan.count / workers), _LEAST_SHARED_POINTS // plan.points)
        return min(largest, share)

    def useful_forks(self) -> int:
        """Return how many processes of one thread should share the run, where 1 means threads."""
        plan, study, cores = self._plan, self._plan.study, available_cores()
        if study.workers or study.scheduler or choose_device(study.device) != HOST:
            return 1
        size = self.chunk_size(schedule.chunk_size(plan.points, HOST), cores)
        chunks = max(len(self._state.batches if self._state else ()), len(plan.chunks(size)))
        spare = free_memory() - self._held_bytes()
        forks = min(cores, chunks, int(spare // (_PROCESS_BYTES + self._working_bytes(size))))
        # Threads do pay on a large grid, so there it would be a loss to leave half the cores idle.
        is_large = plan.points > _THREADED_POINTS
        return 1 if is_large and 2 * forks <= cores else max(forks, 1)

    def _held_bytes(self) -> int:
        """Each member's latest slice and the one before its last leg; the norms and their plots."""
        plan = self._plan
        slices = (0 if self._state else 2) * plan.stepper.system.layout.size * plan.points
        return 8 * plan.count * (slices + 3 * len(plan.columns) * (plan.steps + 1))

    def _working_bytes(self, chunk_size: int) -> int:
        plan, chooser = self._plan, self._plan.driver.recipe.chooser
        points, axes = min(chunk_size, plan.count) * plan.points, sum(n > 1 for n in plan.shape)
        return plan.bytes_per_point * max(points, chooser.limit(axes) ** axes if chooser else 0)

    def require_room(self, folder: Path, chunk_size: int, local_processes: int) -> None:
        """Refuse a run that memory or the disk cannot hold."""
        plan = self._plan
        working = self._working_bytes(chunk_size) if plan.study.device == "cpu" else 0
        needed = self._held_bytes() + local_processes * (_PROCESS_BYTES + working)
        remedy = "Lower --n or --max-n, the number of members or the number of steps"
        require_memory(needed, "This study", remedy)
        existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
        free, layout = shutil.disk_usage(existing).free, plan.stepper.system.layout
        # A slice file holds both tensors whole, and a snapshot each component once more.
        whole = layout.with_gauge().size + 6
        fields = whole + 2 * layout.size + 2 * whole * len(plan.snapshot_steps)
        rows = 40 * len(plan.columns) * (plan.steps + 1)
        on_disk = plan.count * (8 * plan.points * fields + rows)
        if on_disk > free and self._state is None:
            raise InputError(
                f"This study needs about {gigabytes(on_disk)} of disk, but {gigabytes(free)} is "
                f"free in {existing}. {remedy}, or choose another --out."
            )
