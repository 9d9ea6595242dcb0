"""Checkpoints: a run's state in one `.npz` file, whose checksums reveal any damage.

Its manifest names every field, column and spectrum, so that a new one needs no new format.
"""

import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_offshell.errors import InputError
from torch_offshell.evolution.members import Batch, Members
from torch_offshell.io import pictures
from torch_offshell.io.files import FORMAT, replacing, require_format
from torch_offshell.relativity.layout import Field, Layout
from torch_offshell.study.settings.model import Study, validate
from torch_offshell.study.storage import format_1, format_2
from torch_offshell.study.storage.run_state import RunState


class Checkpoints:
    """A run's folder of checkpoints. It keeps the newest and the good one before it."""

    def __init__(self, run_folder: Path) -> None:
        self._folder = run_folder / "checkpoints"
        self._good: Path | None = None

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{'[0-9]' * 6}.npz"))

    def save(self, study: Study, state: RunState) -> None:
        """Write a checkpoint. Older ones go only once it is safely on disk."""
        self._folder.mkdir(exist_ok=True)
        older = self._files()
        path = self._folder / f"{int(older[-1].stem) + 1 if older else 0:06d}.npz"
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, **_to_arrays(study, state))
        for stale in older:
            if stale != self._good:
                stale.unlink()
        self._good = path

    def load(self) -> tuple[Study, RunState] | None:
        """Return the newest undamaged checkpoint, with the study that it was written for."""
        for path in reversed(self._files()):
            try:
                loaded = _from_arrays(_read(path), path)
            except (InputError, MemoryError):
                raise
            # Damage can trip any of zipfile's, NumPy's or JSON's checks.
            except Exception as error:
                logging.getLogger("torch_offshell").warning(
                    "%s is damaged (%s), so the run goes on from before it.", path, error
                )
            else:
                self._good = path
                return loaded
        return None


def _to_arrays(study: Study, state: RunState) -> dict[str, Any]:
    arrays: dict[str, Any] = pictures.to_arrays(state.images)
    for group, table in (("norms", state.norms), ("spectra", state.spectra)):
        arrays |= {f"{group}_{index}": column for index, column in enumerate(table.values())}

    def put(name: str, batch: Batch) -> dict[str, Any]:
        arrays[name] = batch.state.numpy()
        return {"state": name, "step": batch.step, "members": batch.members.to_lists()}

    manifest = {
        "format": FORMAT,
        "study": study.stored(),
        "fields": state.layout.fields,
        "norms": list(state.norms),
        "spectra": list(state.spectra),
        "compiles": state.compiles,
        "batches": [put(f"state_{i}", batch) for i, batch in enumerate(state.batches)],
        "before_last": {i: put(f"before_{i}", batch) for i, batch in state.before_last.items()},
    }
    text = json.dumps(manifest)
    return arrays | {"manifest": np.frombuffer(text.encode(), dtype=np.uint8)}


def _read(path: Path) -> dict[str, Any]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as entry:
                arrays[Path(name).stem] = np.lib.format.read_array(entry, allow_pickle=False)
                if entry.read(1):  # The checksum is only verified at the entry's end.
                    raise ValueError(f"{name} has the wrong length")
    return arrays


def _from_arrays(arrays: dict[str, Any], path: Path) -> tuple[Study, RunState]:
    manifest = json.loads(arrays["manifest"].tobytes())
    require_format(manifest["format"], path)
    if manifest["format"] == 1:
        manifest, arrays = format_1.migrate(manifest, arrays)

    if manifest["format"] <= 2:
        manifest = format_2.migrate(manifest)

    def batch(stored: dict[str, Any]) -> Batch:
        state, lists = torch.from_numpy(arrays[stored["state"]]), stored["members"]
        members = Members.new(np.array(lists["index"]), state.shape[-3:]).updated(lists)
        return Batch(members, state, stored["step"])

    def table(group: str) -> dict[str, Any]:
        return {name: arrays[f"{group}_{index}"] for index, name in enumerate(manifest[group])}

    return validate(manifest["study"]), RunState(
        layout=Layout(Field(*field) for field in manifest["fields"]),
        batches=[batch(stored) for stored in manifest["batches"]],
        norms=table("norms"),
        spectra=table("spectra"),
        before_last={int(i): batch(stored) for i, stored in manifest["before_last"].items()},
        compiles=manifest.get("compiles"),
        images=pictures.from_arrays(arrays),
    )
