"""Checkpoints: a ledger in one `.npz` file, whose checksums reveal any damage."""

import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_offshell.errors import InputError
from torch_offshell.evolution.batch import Batch
from torch_offshell.output.files import FORMAT, replacing, require_format
from torch_offshell.study.ledger import Ledger
from torch_offshell.study.settings import Study, validate


class Checkpoints:
    """A run's folder of checkpoints. It keeps the newest and the good one before it."""

    def __init__(self, run_folder: Path) -> None:
        self._folder = run_folder / "checkpoints"
        self._good: Path | None = None

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{'[0-9]' * 6}.npz"))

    def save(self, study: Study, ledger: Ledger) -> None:
        """Write a checkpoint. Older ones go only once it is safely on disk."""
        arrays: dict[str, Any] = {"record": ledger.record, "spectra": ledger.spectra}
        arrays |= {f"image_{member}_{step}": a for (member, step), a in ledger.images.items()}
        manifest = {
            "format": FORMAT,
            "study": study.stored(),
            "images": list(ledger.images),
            "batches": [_put(arrays, f"state_{i}", b) for i, b in enumerate(ledger.batches)],
            "before_last": {
                i: _put(arrays, f"before_{i}", b) for i, b in ledger.before_last.items()
            },
        }
        arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
        self._folder.mkdir(exist_ok=True)
        older = self._files()
        path = self._folder / f"{int(older[-1].stem) + 1 if older else 0:06d}.npz"
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
        for stale in older:
            if stale != self._good:
                stale.unlink()
        self._good = path

    def load(self) -> tuple[Study, Ledger] | None:
        """Return the newest undamaged checkpoint, with the study that it was written for."""
        for path in reversed(self._files()):
            try:
                loaded = _read(path)
            except (InputError, MemoryError):
                raise
            except (
                Exception
            ) as error:  # Damage can trip any of zipfile's, NumPy's or JSON's checks.
                logging.getLogger("torch_offshell").warning(
                    "%s is damaged (%s), so the run goes on from before it.", path, error
                )
            else:
                self._good = path
                return loaded
        return None


def _put(arrays: dict[str, Any], name: str, batch: Batch) -> dict[str, Any]:
    arrays[name] = batch.state.numpy()
    small = vars(batch) | {"state": name}
    return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in small.items()}


def _read(path: Path) -> tuple[Study, Ledger]:
    with zipfile.ZipFile(path) as archive:

        def array(name: str) -> Any:
            with archive.open(f"{name}.npy") as entry:
                values = np.lib.format.read_array(entry, allow_pickle=False)
                if entry.read(1):  # The checksum is only verified at the entry's end.
                    raise ValueError(f"{name} has the wrong length")
                return values

        def batch(stored: dict[str, Any]) -> Batch:
            return Batch(
                members=np.array(stored["members"]),
                state=torch.from_numpy(array(stored["state"])),
                step=stored["step"],
                t=np.array(stored["t"]),
                status=tuple(stored["status"]),
                reason=tuple(stored["reason"]),
                baseline=np.array(stored["baseline"]),
            )

        manifest = json.loads(array("manifest").tobytes())
        require_format(manifest["format"], path)
        return validate(manifest["study"]), Ledger(
            batches=[batch(stored) for stored in manifest["batches"]],
            record=array("record"),
            spectra=array("spectra"),
            before_last={int(i): batch(stored) for i, stored in manifest["before_last"].items()},
            images={(m, step): array(f"image_{m}_{step}") for m, step in manifest["images"]},
        )
