"""Keeping a run's files in step with its state.

Every file is derived from that state. A run that resumes writes them all again, so none can lack
a row or hold one twice, wherever the last process stopped.
"""

import json
import logging
import platform
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from torch_offshell.evolution.control.mixed_grids import common_shape
from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.monitoring.events import event_table
from torch_offshell.evolution.monitoring.trust import with_caveats
from torch_offshell.io import tables
from torch_offshell.io.fields import Ensemble, write_fields, write_snapshot
from torch_offshell.io.files import FORMAT, write_text
from torch_offshell.io.histories import gathered, write_histories
from torch_offshell.io.pictures import write_pictures
from torch_offshell.io.results import Run, boxes, circumstances, outcomes
from torch_offshell.io.slices.account import Account
from torch_offshell.io.tensorboard import Boards, spread
from torch_offshell.relativity.parts import FINISHED, RUNNING
from torch_offshell.study.plan import Plan
from torch_offshell.study.storage.run_state import RunState
from torch_offshell.version import __version__

_PICTURED_MEMBERS = 4


class RunWriter:
    """Writes all of a run's files but `study.toml`, the checkpoints and the report."""

    def __init__(
        self, folder: Path, plan: Plan, state: RunState, device_name: str, account: Account | None
    ) -> None:
        self._plan, self._state, self._warned = plan, state, False
        has_error = plan.stepper.knows_error
        # These arrays are the state's own, so they follow it.
        self._run = Run(
            path=folder,
            settings=plan.study.stored(),
            environment=_environment(plan, device_name, account, folder / "run.json"),
            t=plan.times,
            norms={
                k: column
                for k, column in state.norms.items()
                if (has_error or k != "error") and "[" not in k
            },
            parameters=plan.parameters,
            members={"member": np.arange(plan.count), **plan.members},
            spectra=state.spectra,
        )
        self.pictured = spread(plan.count, _PICTURED_MEMBERS)
        self.write_members()
        self._write(tables.write_norms)
        write_text(folder / "run.json", json.dumps(self._run.environment, indent=2) + "\n")
        self._boards = Boards(self._run, plan.study.tensorboard_members)
        self._enveloped = 0
        self._add_to_boards(range(plan.count), slice(None), list(state.images))

    def _write(self, table: Callable[..., None], *arguments: object) -> None:
        """Write a table, unless a spreadsheet holds it open, which on Windows forbids that."""
        try:
            table(self._run, *arguments)
        except PermissionError as error:
            if not self._warned:
                logging.getLogger("torch_offshell").warning(
                    "%s cannot be updated, perhaps because it is open elsewhere. The run goes on. "
                    "If it is still open at the end, offshell resume writes it again.",
                    error.filename2 or error.filename or "A table",
                )
            self._warned = True

    def add_leg(self, batch: Batch, steps: slice, images: list[tuple[int, int]]) -> None:
        """Append what a leg has just added to the state."""
        self._write(tables.append_norms, batch.indices, steps)
        self._add_to_boards(batch.indices.tolist(), steps, images)

    def _add_to_boards(
        self, members: Iterable[int], steps: slice, images: list[tuple[int, int]]
    ) -> None:
        self._boards.add_members(members, steps)
        for member, step in images:
            self._boards.add_image(member, step, self._state.images[member, step]["H"])
        complete = self._state.step + 1
        if complete > self._enveloped:
            self._boards.add_envelopes(slice(self._enveloped, complete))
            self._enveloped = complete

    def write_members(self) -> None:
        """Write the tables of members, events and spectra, and the pictures, as things stand."""
        count = self._plan.count
        status, reason = np.empty(count, dtype=object), np.empty(count, dtype=object)
        t_final = np.empty(count)
        for batch in self._state.batches:
            arrived = batch.step == self._plan.steps
            status[batch.indices] = [
                FINISHED if s == RUNNING and arrived else s for s in batch.members.status
            ]
            reason[batch.indices], t_final[batch.indices] = batch.members.reason, batch.members.t
        run = self._run
        reason[:] = with_caveats(
            reason.tolist(), status.tolist(), run.t, run.norms, circumstances(run)
        )
        self._run.members.update(status=status, t_final=t_final, reason=reason)
        if self._plan.stepper.events:
            parts = [batch.members for batch in self._state.batches]
            run.events.update(event_table(parts, run.environment["observables"]))
        self._run.members.update(outcomes(self._run))
        self._write(tables.write_members)
        self._write(tables.write_spectra)
        run.histories.update(gathered(self._state.norms))
        self._write(write_histories)
        write_pictures(self._run.path, self._state.images)

    def _ensemble(self) -> Ensemble:
        batches = self._state.batches
        shape, plan = common_shape(batches), self._plan
        return Ensemble(
            batches,
            lambda batch: plan.driver_of(batch.indices).stepper(shape).system,
            boxes(self._run),
        )

    def write_snapshot(self, step: int) -> None:
        """Write the slices of a report time that every chunk has just reached."""
        time = float(self._plan.times[step])
        write_snapshot(self._run.path / "snapshots", time, self._ensemble())

    def finish(self) -> Run:
        """Write the final files, and return the results."""
        write_fields(self._run.path / "final.h5", self._ensemble())
        self._write(tables.write_norms)
        self.write_members()
        self._boards.add_outcomes()
        return self._run


def _environment(
    plan: Plan, device_name: str, account: Account | None, path: Path
) -> dict[str, Any]:
    """Describe this process. `earlier` keeps each different one that has worked on the run."""
    versions = {"torch-offshell": __version__, "python": platform.python_version()}
    here = {
        "versions": versions
        | {name: version(name) for name in ("torch", "numpy", "scipy", "h5py")},
        "platform": f"{platform.system()} {platform.machine()}",
        "device": plan.study.device,
        "device_name": device_name,
    }
    try:
        before = json.loads(path.read_bytes())
        account = account or before.get("read")
        seen = [*before["earlier"], {key: before[key] for key in here}]
    except (OSError, ValueError, KeyError):
        seen = []
    return {
        "format": FORMAT,
        **here,
        "parameters": list(plan.parameters),
        "observables": list(plan.stepper.observables.with_norms),
        **({"read": account} if account else {}),
        "earlier": [other for other in seen if other != here],
    }
