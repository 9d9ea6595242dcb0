"""Killing a run at random moments."""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from .common import WORK, expect, header, row

OFFSHELL = [sys.executable, "-m", "torch_offshell"]
STUDY = "run --n 8 --A 0.02,0.03 --eps1 0,0.01 --method free,paper --t-end 2.2".split()
STUDY += ["--snapshots", "1"]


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
                found[path.name] = [file[name][:].tobytes() for name in ("g", "K", "alpha", "t")]
        return found | {"TensorBoard": board_points(folder)}

    first, second = content(one), content(other)
    return [name for name in first | second if first.get(name) != second.get(name)]


def launch(folder: Path, *flags: str) -> subprocess.Popen[bytes]:
    """Start the study, and return once it has made its folder."""
    command = [*OFFSHELL, *STUDY, "--out", str(folder), *flags]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None and not (folder / "study.toml").exists():
        time.sleep(0.005)
    return process


def kills() -> Iterator[str]:
    """Kill a run twenty times, and resume it each time. Five minutes."""
    work = WORK / "kills"
    shutil.rmtree(work, ignore_errors=True)
    process, start = launch(work / "whole", "--checkpoint-every", "0"), time.monotonic()
    process.communicate()
    duration = time.monotonic() - start
    killed = equal = 0
    for index, share in enumerate(np.random.default_rng(0).uniform(0, 0.9, 20)):
        process = launch(work / str(index), "--checkpoint-every", "0")
        time.sleep(share * duration)
        killed += process.poll() is None
        process.kill()
        process.communicate()
        subprocess.run([*OFFSHELL, "resume", work / str(index)], check=True, capture_output=True)
        equal += not differences(work / "whole", work / str(index))
    expect(killed == equal == 20, "twenty killed runs all end in the uninterrupted result")
    yield header("Killed while running", "Equal to the uninterrupted run")
    yield row(killed, equal)
