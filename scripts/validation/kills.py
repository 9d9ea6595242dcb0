"""Killing a run at random moments."""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from .common import WORK, expect

OFFSHELL = [sys.executable, "-m", "torch_offshell"]
STUDY = "run --n 8 --A 0.02,0.03 --eps1 0,0.01 --method free,paper --t-end 2.2".split()
STUDY += ["--snapshots", "1"]
ADAPTIVE = "run scalar-wave --n auto --accuracy 1e-7 --method free,projected --t-end 4".split()
ADAPTIVE += ["--dt", "0.05", "--snapshots", "1", "--Lambda", "0,0.1", "--project"]


def board_points(folder: Path) -> dict[tuple[str, str], list[tuple[int, object]]]:
    """Read a run's events with TensorBoard's own loader, as (step, value) by run and tag."""
    points: dict[tuple[str, str], list[tuple[int, object]]] = {}
    for path in sorted(folder.rglob("events.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                content = value.image.encoded_image_string or value.simple_value
                points.setdefault((path.parent.name, value.tag), []).append((event.step, content))
    return points


def differences(one: Path, other: Path) -> list[str]:
    """Name whatever is not the same, bit for bit, in two runs."""

    def content(folder: Path) -> dict[str, object]:
        found: dict[str, object] = {path.name: path.read_bytes() for path in folder.glob("*.csv")}
        for path in folder.rglob("*.h5"):
            with h5py.File(path) as file:
                names: list[str] = []
                file.visit(names.append)
                datasets = (name for name in names if isinstance(file[name], h5py.Dataset))
                found[path.name] = {name: file[name][()].tobytes() for name in datasets}
        return found | {"TensorBoard": board_points(folder)}

    first, second = content(one), content(other)
    return [name for name in first | second if first.get(name) != second.get(name)]


def launch(folder: Path, *flags: str, study: list[str] = STUDY) -> subprocess.Popen[bytes]:
    """Start the study, and return once it has made its folder."""
    command = [*OFFSHELL, *study, "--out", str(folder), *flags]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None and not (folder / "study.toml").exists():
        time.sleep(0.005)
    return process


def kills() -> Iterator[str]:
    """Kill a run with matter, chosen grids and chosen steps twenty times. Five minutes."""
    work = WORK / "kills"
    shutil.rmtree(work, ignore_errors=True)
    process = launch(work / "whole", "--checkpoint-every", "0", study=ADAPTIVE)
    start = time.monotonic()
    process.communicate()
    duration = time.monotonic() - start

    def survives(index: int, delay: float) -> bool:
        folder = work / str(index)
        process = launch(folder, "--checkpoint-every", "0", study=ADAPTIVE)
        time.sleep(delay)
        process.kill()
        process.communicate()
        if process.returncode == 0:  # It had finished, so this was no test.
            shutil.rmtree(folder)
            return survives(index, delay / 2)
        subprocess.run([*OFFSHELL, "resume", folder], check=True, capture_output=True)
        return not differences(work / "whole", folder)

    with ThreadPoolExecutor(2) as pool:
        equal = sum(
            pool.map(survives, range(20), np.random.default_rng(0).uniform(0, duration, 20))
        )
    expect(equal == 20, "twenty killed runs all end in the uninterrupted result")
    yield f"{equal} of 20 killed runs equal the uninterrupted one."
