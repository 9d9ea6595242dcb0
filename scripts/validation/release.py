"""The numbers of the first release, which come from its own code in git's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import torch_offshell as offshell

from .common import ROOT, expect, header, row

FIRST, SECOND = "9e5fe4e", "b7f41e1"
_STUDIES = {
    "paper": 0.4,
    "gauge-wave": 1.1,
    "shifted-gauge-wave": 0.1,
    "linear-wave": 0.4,
    "robust-stability": 0.5,
    "gowdy-expanding": 0.2,
    "gowdy-collapsing": 5,
    "kasner": 0.4,
}


@contextmanager
def released(commit: str = FIRST) -> Iterator[tuple[list[str], dict[str, str]]]:
    """Yield the command and the environment that run a release's `offshell`."""
    archive = subprocess.check_output(["git", "archive", commit, "torch_offshell"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield [sys.executable, "-P", "-m", "torch_offshell"], os.environ | {"PYTHONPATH": folder}


def release(methods: str = "free,paper") -> Iterator[str]:
    """Run each of the release's studies briefly with both codes, eagerly. Two minutes."""
    yield header("Study", "Methods", "Largest difference")
    with released() as (command, environment), tempfile.TemporaryDirectory() as folder:
        for name, t_end in _STUDIES.items():
            old, new = Path(folder, name), Path(folder, f"{name}-new")
            flags = f"--t-end {t_end} --method {methods} --compile off --device cpu".split()
            options = {"check": True, "capture_output": True}
            subprocess.run(
                [*command, "run", name, *flags, "--out", old], env=environment, **options
            )
            subprocess.run([*command, "run", old / "study.toml", "--out", new], **options)
            differing = _differences(old, new)
            expect(differing < 1e-9, f"{name} gives the release's numbers to round-off")
            yield row(name, methods, differing)


def _differences(old: Path, new: Path) -> float:
    runs = [offshell.load_run(folder) for folder in (old, new)]
    assert runs[0].environment["format"] == 1 < runs[1].environment["format"]
    finals = [offshell.read_slice(folder / "final.h5", device="cpu") for folder in (old, new)]
    arrays = [[vars(f)[name].numpy() for f in finals] for name in ("g", "K", "alpha", "beta")]
    arrays += [[run.norms[name] for run in runs] for name in ("l2_h", "l2_m")]
    if runs[0].status != runs[1].status:
        return np.inf
    return max(float(np.nanmax(np.abs(a - b)) / max(np.nanmax(np.abs(a)), 1)) for a, b in arrays)
