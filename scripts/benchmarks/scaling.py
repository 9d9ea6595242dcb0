"""How time and memory grow with the ensemble, the grid and the length of the run."""

import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from validation.common import header, row

import torch_offshell as offshell

from .common import flags, in_child, member_step, seconds


def scaling(device: str) -> Iterator[str]:
    """Time the method discrete for 30 steps."""
    member_step(flags(device, "discrete", 1, 1))
    yield header("Members", "Grid", "Member-step", "For each point", "Iterations")
    for members, n in ((16, 20), (96, 20), (2, 64)):
        step, iterations = member_step(flags(device, "discrete", members, 30, n))
        cells = f"{1e3 * step:.1f} ms", f"{1e6 * step / n**3:.2f} µs", f"{iterations:.2f}"
        yield row(members, f"{n}³", *cells)


def matter(device: str) -> Iterator[str]:
    """Time 8 members for 100 steps with a faint scalar field, between two runs in vacuum."""
    scalar = ["--data", "paper", "--potential", "phi^2 / 2"]
    scalar += ["--initial", "phi=1e-3 * (cos(x) + cos(y) + cos(z))"]
    yield header("Method", "Vacuum", "With a scalar field", "Ratio")
    for method in ("free", "discrete"):
        member_step([*flags(device, method, 1, 1), *scalar])
        vacuum = flags(device, method, 8, 100)
        before, own, after = (member_step(each)[0] for each in (vacuum, vacuum + scalar, vacuum))
        times = (f"{1e3 * time:.1f} ms" for time in ((before + after) / 2, own))
        yield row(f"`{method}`", *times, f"{2 * own / (before + after):.2f}")


def memory(device: str) -> Iterator[str]:
    """Measure the peak resident memory of whole runs of the method discrete."""
    _, empty = in_child(flags(device, "discrete", 1, 1, 8))
    yield header("Members", "Grid", "Steps", "Peak", "Above a run on 8³")
    for members, n, steps in ((1, 64, 20), (1000, 20, 2)):
        _, peak = in_child(flags(device, "discrete", members, steps, n))
        extra = f"{(peak - empty) / n**3 / 1e3:.2f} kB a point"
        if members > 1:
            extra = f"{(peak - empty) / members / 1e6:.2f} MB a member"
        yield row(members, f"{n}³", steps, f"{peak / 1e9:.2f} GB", extra)


def ensembles(device: str) -> Iterator[str]:
    """Time whole Sobol studies on 12³, from the command to the report, which stays in runs/."""
    yield header("Members", "Time for a member", "Peak memory", "For a member")
    study = "run --A -0.02:0.05 --eps1 0:0.02 --n 12 --t-end 0.4 --compile on".split()
    in_child(flags(device, "discrete", 1, 1, 8))  # Fills the compiler's cache.
    for members in (100, 1000):
        folder = Path("runs", f"benchmark-{members}").resolve()
        shutil.rmtree(folder, ignore_errors=True)
        elapsed, peak = in_child(
            [*study, f"--sobol={members}", f"--device={device}", f"--out={folder}"]
        )
        each = f"{elapsed / members:.2f} s", f"{peak / members / 1e6:.1f} MB"
        yield row(members, each[0], f"{peak / 1e9:.2f} GB", each[1])


def startup(device: str) -> Iterator[str]:
    """Time whole commands, from an empty compiler cache and again."""
    yield header("Command", "Time", "Beside", "Its time", "Ratio")
    with tempfile.TemporaryDirectory() as cache:

        def run(*arguments: str) -> float:
            return in_child(["run", *arguments, "--device", device], OFFSHELL_CACHE_DIR=cache)[0]

        first, later = run("paper"), run("paper")
        yield row(
            "The first `run paper`",
            f"{first:.1f} s",
            "a later one",
            f"{later:.1f} s",
            f"{first / later:.2f}",
        )
        bare = partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
        pairs = [(run("--t-end", "0.04"), seconds(bare)) for _ in range(5)]
        step, torch_alone = map(statistics.median, zip(*pairs, strict=True))
        cells = (
            f"{step:.1f} s",
            "`import torch`",
            f"{torch_alone:.1f} s",
            f"{step / torch_alone:.2f}",
        )
        yield row("One step, with its report", *cells)


def gradients(device: str) -> Iterator[str]:
    """Time the backward pass against the forward pass, both eager: 20 steps of 16³."""
    yield header("Method", "Forward", "Backward", "Ratio")
    for method in ("free", "paper", "discrete"):
        _both_passes(device, method, 1)
        forward, backward = _both_passes(device, method, 20)
        yield row(method, f"{forward:.1f} s", f"{backward:.1f} s", f"{backward / forward:.1f}")


def _both_passes(device: str, method: str, steps: int) -> tuple[float, float]:
    eps1, losses = torch.tensor(0.01, dtype=torch.float64, requires_grad=True), []

    def forward() -> None:
        data = offshell.initial_data(n=16, eps1=eps1, device=device)
        losses.append(
            offshell.evolve(data, t_end=0.04 * steps, method=method).final.K.square().sum()
        )

    return seconds(forward), seconds(lambda: losses[0].backward())
