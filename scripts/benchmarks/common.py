"""Timing helpers."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import torch_offshell as offshell
from torch_offshell.cli.main import main


def seconds(work: Callable[[], object]) -> float:
    """Time a call whose results reach the host."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def flags(device: str, method: str, members: int, steps: int, n: int = 20) -> list[str]:
    """Return `offshell`'s arguments for members close to the paper's data, with dt = 0.04."""
    ensemble = f"--A 0.019:0.021:{members} --n {n} --t-end {0.04 * steps:g}"
    return f"run {ensemble} --method {method} --device {device} --compile on".split()


def member_step(arguments: list[str]) -> tuple[float, float]:
    """Return the seconds and iterations of a member-step in a whole run, with all its outputs."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        elapsed = seconds(lambda: main([*arguments, "--out", folder]))
        iterations = offshell.load_run(folder).norms["iterations"][:, 1:]
    return elapsed / iterations.size, float(iterations.mean())


def in_child(arguments: list[str], **environment: str) -> tuple[float, float]:
    """Run `offshell` in a new process and a scratch folder. Return its seconds and peak bytes."""
    command = [sys.executable, "-m", "torch_offshell", *arguments]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        with subprocess.Popen(
            command, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL
        ) as child:
            _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            raise RuntimeError(f"offshell {' '.join(arguments)} failed.")
        unit = 1 if sys.platform == "darwin" else 1024
        return time.perf_counter() - start, usage.ru_maxrss * unit
