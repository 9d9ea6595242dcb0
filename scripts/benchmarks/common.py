"""Timing helpers."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import torch

import torch_offshell as offshell


def seconds(work: Callable[[], object]) -> float:
    """Time a call, including any work that it queued on a GPU."""
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def member_step(
    device: str, method: str, members: int, steps: int, n: int = 20
) -> tuple[float, float]:
    """Return the seconds and iterations of a member-step in a whole study, with all its outputs."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        run = offshell.run(
            A=f"0.019:0.021:{members}",
            n=n,
            t_end=0.04 * steps,
            method=method,
            device=device,
            compile="on",
            out=folder,
        )
        elapsed = time.perf_counter() - start
    return elapsed / (members * (len(run.t) - 1)), float(run.norms["iterations"][:, 1:].mean())


def in_child(*arguments: str, **environment: str) -> tuple[float, float]:
    """Run Python in a new process and a scratch folder. Return its seconds and peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = status
        if status:
            raise RuntimeError(f"python {' '.join(arguments)} failed.")
        return time.perf_counter() - start, usage.ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
