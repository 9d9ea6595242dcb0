"""Starting and resuming a run: every check first, then the folder, then the work."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError
from torch_offshell.io.files import PathLike, remove_partial_files, write_text
from torch_offshell.io.report.page import write_report
from torch_offshell.io.results import Run
from torch_offshell.io.slices.account import Account
from torch_offshell.numerics.kernels.kernel import compiling
from torch_offshell.spacetimes.spacetime import SPACETIMES
from torch_offshell.study.execution.executors import Executor, open_executor
from torch_offshell.study.execution.resources import Resources
from torch_offshell.study.execution.runner import Progress, Runner
from torch_offshell.study.execution.signals import Stop
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import given_names, load
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.resolution import resolve, warn_of_unused
from torch_offshell.study.settings.source import Source
from torch_offshell.study.start import first_state
from torch_offshell.study.storage import folder as folders
from torch_offshell.study.storage.checkpoints import Checkpoints
from torch_offshell.study.storage.run_state import RunState
from torch_offshell.study.storage.run_writer import RunWriter

Announce = Callable[[Path, Plan], Progress]
"""Told the folder and the plan, once all checks have passed."""

_MAY_CHANGE = {"t_end", "device", "compile", "checkpoint_every", "tensorboard_members", "show"}
"""What a resumed run may set anew."""


_SPARE_SHARE, _MOST_SPARE_SECONDS = 0.1, 120.0
"""How much of a time limit is kept for the program's start and for the checkpoint."""


@dataclass(frozen=True)
class _Occasion:
    """What differs each time that a run is taken up."""

    began: float
    announce: Announce
    executor: Executor
    device_name: str
    account: Account | None
    reports: bool = True


def silently(folder: Path, plan: Plan) -> Progress:
    """Announce nothing, and show no progress."""
    return lambda done, total: None


def start(file: PathLike | None, flags: Mapping[str, Any], announce: Announce = silently) -> Run:
    """Run a study file or a bundled study, with flags that take precedence, in a new folder."""
    began, study = time.monotonic(), load(file, flags)
    if study.out:
        folders.require_unused(Path(study.out))
    source = Source(study)
    plan = Plan(resolve(study, source, given_names(flags)))
    with open_executor(study, Resources(plan).useful_forks()) as executor:
        plan, chunk_size, device_name = _place(plan, executor, Path(study.out or "runs"))
        with compiling(study.compile):
            state = first_state(plan, source, chunk_size)
        warn_of_unused(plan.study, source)
        occasion = _Occasion(began, announce, executor, device_name, source.account)
        del source  # A data file's fields are in the state now.
        name = plan.study.data if plan.study.data in SPACETIMES else "slice"
        folder = folders.create(study.out, Path(file).stem if file and name == "flat" else name)
        with folders.locked(folder):
            folders.require_unused(folder)
            return _carry_out(folder, plan, state, Checkpoints(folder), occasion)


def resume(
    folder: Path, overrides: Mapping[str, Any], announce: Announce = silently, reports: bool = True
) -> Run:
    """Continue the run in `folder` from its newest good checkpoint, or else from its start."""
    began = time.monotonic()
    if not (folder / "study.toml").is_file():
        raise InputError(f"{folder} is not a run's folder: it has no study.toml.")
    with folders.locked(folder):
        stored, study = load(folder, {}), load(folder, overrides)
        if None in (stored.n, stored.box, stored.dt, stored.slicing, stored.shift):
            raise InputError(f"{folder} holds a study that has not been run. Use offshell run.")
        checkpoints = Checkpoints(folder)
        saved, state = checkpoints.load() or (stored, None)
        _require_continuation(saved, study)
        plan = Plan(study)
        with open_executor(study, Resources(plan, state).useful_forks()) as executor:
            plan, chunk_size, device_name = _place(plan, executor, folder, state)
            if state is None:
                state = first_state(plan, Source(study), chunk_size)
            elif study.t_end != saved.t_end:
                state.take_back_last_leg()
            for chunk in range(len(state.batches)):
                state.split(chunk, chunk_size)  # This device may hold less than the last one.
            remove_partial_files(folder)
            occasion = _Occasion(began, announce, executor, device_name, None, reports)
            return _carry_out(folder, plan, state, checkpoints, occasion)


def _require_continuation(saved: Study, study: Study) -> None:
    before, after = saved.stored(), study.stored()
    changed = [k for k in before | after if k not in _MAY_CHANGE and before.get(k) != after.get(k)]
    if changed:
        raise InputError(
            f"study.toml no longer matches the checkpoint: {', '.join(changed)} changed. "
            "Restore it, or start a new run."
        )
    if after["t_end"] < before["t_end"]:
        raise InputError(f"t_end can only be raised, but the run's is {before['t_end']} already.")


def _place(
    plan: Plan, executor: Executor, folder: Path, state: RunState | None = None
) -> tuple[Plan, int, str]:
    """Check that the run fits. Return the plan on its device, the chunk size and the device."""
    # Chosen grids start small, and a chunk is split as they grow.
    points = plan.points if plan.study.points else max(plan.points // 3, 1)
    device, device_name, largest = executor.survey(plan.study.device, points, plan.bytes_per_point)
    plan = plan.on_device(device)
    resources = Resources(plan, state)
    chunk_size = resources.chunk_size(largest, executor.workers())
    processes = 0 if plan.study.scheduler else executor.workers()
    resources.require_room(folder.absolute(), chunk_size, processes)
    return plan, chunk_size, device_name


def _carry_out(
    folder: Path, plan: Plan, state: RunState, checkpoints: Checkpoints, occasion: _Occasion
) -> Run:
    state.conform(plan.stepper.system.layout, plan.columns, len(plan.times))
    state.compiles = plan.compiles(state)
    write_text(folder / "study.toml", plan.study.to_toml())
    progress = occasion.announce(folder, plan)
    writer = RunWriter(folder, plan, state, occasion.device_name, occasion.account)
    deadline = None
    if limit := plan.study.max_wall_time:
        deadline = occasion.began + limit - min(_SPARE_SHARE * limit, _MOST_SPARE_SECONDS)
    stop = Stop(deadline)
    run = Runner(plan, state, writer, checkpoints, occasion.executor, progress, stop).run()
    if occasion.reports:
        write_report(run)
    return run
