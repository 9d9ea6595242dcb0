"""Starting and resuming a run: every check first, then the folder, then the work."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError
from torch_offshell.output.files import remove_partial_files, write_text
from torch_offshell.output.results import Run
from torch_offshell.study import folder as folders
from torch_offshell.study import settings
from torch_offshell.study.checkpoints import Checkpoints
from torch_offshell.study.executors import Executor, open_executor
from torch_offshell.study.ledger import Ledger
from torch_offshell.study.plan import Plan
from torch_offshell.study.publisher import Publisher
from torch_offshell.study.resolution import resolve
from torch_offshell.study.runner import Progress, Runner
from torch_offshell.study.settings import Study
from torch_offshell.study.source import Source

Announce = Callable[[Path, Plan, bool], Progress]
"""Told the folder, the plan and whether kernels will be compiled, once all checks have passed."""

_MAY_CHANGE = {"t_end", "device", "compile", "checkpoint_every", "tensorboard_members"}
"""What a resumed run may set anew."""


def _silently(folder: Path, plan: Plan, fused: bool) -> Progress:
    return lambda done, total: None


def start(study: Study, flags: Collection[str], announce: Announce = _silently) -> Run:
    """Run a study in a new folder."""
    if study.out:
        folders.require_unused(Path(study.out))
    source = Source(study)
    plan = Plan(resolve(study, source, flags))
    with open_executor(study, plan.useful_forks(None)) as executor:
        chunk_size, device_name = _place(plan, executor, Path(study.out or "runs"))
        ledger = plan.start(source, chunk_size)
        del source  # A data file's fields are in the ledger now.
        folder = folders.create(study.out, study.data if plan.is_built_in else "slice")
        with folders.locked(folder):
            folders.require_unused(folder)
            return _carry_out(
                folder, plan, ledger, Checkpoints(folder), executor, device_name, announce
            )


def resume(folder: Path, overrides: Mapping[str, Any], announce: Announce = _silently) -> Run:
    """Continue the run in `folder` from its newest good checkpoint, or else from its start."""
    if not (folder / "study.toml").is_file():
        raise InputError(f"{folder} is not a run's folder: it has no study.toml.")
    with folders.locked(folder):
        stored = settings.load(folder, {})
        study = settings.load(folder, overrides)
        if None in (stored.n, stored.box, stored.slicing, stored.shift):
            raise InputError(f"{folder} holds a study that has not been run. Use offshell run.")
        checkpoints = Checkpoints(folder)
        saved, ledger = checkpoints.load() or (stored, None)
        _require_continuation(saved, study)
        plan = Plan(study)
        with open_executor(study, plan.useful_forks(ledger)) as executor:
            chunk_size, device_name = _place(plan, executor, folder, ledger)
            if ledger is None:
                ledger = plan.start(Source(study), chunk_size)
            elif study.t_end != saved.t_end:
                ledger.extend(plan.steps)
            remove_partial_files(folder)
            return _carry_out(folder, plan, ledger, checkpoints, executor, device_name, announce)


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
    plan: Plan, executor: Executor, folder: Path, ledger: Ledger | None = None
) -> tuple[int, str]:
    """Settle the device and check that the run fits. Return the chunk size and the device."""
    study = plan.study
    device, device_name, largest = executor.survey(study.device, plan.points)
    plan.study = study.model_copy(update={"device": device})
    chunk_size = plan.chunk_size(largest, executor.workers(), ledger)
    processes = 0 if study.scheduler else executor.workers()
    plan.require_room(folder.absolute(), chunk_size, processes, ledger)
    return chunk_size, device_name


def _carry_out(
    folder: Path,
    plan: Plan,
    ledger: Ledger,
    checkpoints: Checkpoints,
    executor: Executor,
    device_name: str,
    announce: Announce,
) -> Run:
    write_text(folder / "study.toml", plan.study.to_toml())
    progress = announce(folder, plan, plan.is_fused(ledger))
    publisher = Publisher(folder, plan, ledger, device_name)
    return Runner(plan, ledger, publisher, checkpoints, executor, progress).run()
