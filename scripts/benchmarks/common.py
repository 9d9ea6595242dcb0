"""Timing helpers."""

import contextlib
import io
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import psutil

import torch_offshell as offshell
from torch_offshell.cli.main import main

METHODS = ("paper", "discrete", "free")


def seconds(work: Callable[[], object]) -> float:
    """Time a call whose results reach the host."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def flags(device: str, method: str, members: int, steps: int, n: int = 20) -> list[str]:
    """Return `offshell`'s arguments for members close to the paper's data, with dt = 0.04."""
    ensemble = f"--A 0.019:0.021:{members} --n {n} --t-end {0.04 * steps:g}"
    return f"run {ensemble} --method {method} --device {device} --compile on".split()


def timed_run(arguments: list[str]) -> tuple[float, offshell.Run]:
    """Return the seconds and the results of a whole run, with all its outputs."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return seconds(lambda: main([*arguments, "--out", folder])), offshell.load_run(folder)


def member_step(arguments: list[str]) -> tuple[float, float]:
    """Return the seconds and iterations of a member-step in a whole run."""
    elapsed, run = timed_run(arguments)
    iterations = run.norms["iterations"][:, 1:]
    return elapsed / iterations.size, float(iterations.mean())


def in_child(arguments: list[str], **environment: str) -> tuple[float, float]:
    """Run `offshell` in a new process and a scratch folder. Return its seconds and peak bytes.

    Memory is sampled. With workers it is that of all processes, each shared page counted once.
    """
    command = [sys.executable, "-m", "torch_offshell", *arguments]
    with tempfile.TemporaryDirectory() as folder:
        start, peak = time.perf_counter(), 0
        with psutil.Popen(
            command, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL
        ) as child:
            for tick in itertools.count():
                if child.poll() is not None:
                    break
                with contextlib.suppress(psutil.Error):  # It has just ended.
                    peak = max(peak, child.memory_info().rss, 0 if tick % 100 else _family(child))
                time.sleep(0.01)
        if child.returncode:
            raise RuntimeError(f"offshell {' '.join(arguments)} failed.")
        return time.perf_counter() - start, peak


def _family(process: psutil.Process) -> int:
    members = [process, *process.children()]
    return sum(getattr(member.memory_full_info(), "pss", 0) for member in members)
