"""What a wall, the logarithm, a projection, a search and a cluster cost beside the plain thing."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from baseline_ball import Ball
from validation.common import header, row

import torch_offshell as offshell
from torch_offshell.evolution.evolve import Evolution
from torch_offshell.study.bundled import bundled_studies

from .common import flags, seconds, timed_run


def _step(
    data: offshell.Slice, steps: int, dt: float = 0.002, **options: Any
) -> Callable[[], float]:
    """Return what times one step. They must be so short that each report is one."""

    def run() -> Evolution:
        return offshell.evolve(data, t_end=dt * steps, dt=dt, compile="on", **options)

    run()
    return lambda: seconds(run) / steps


def _compared(label: str, own: Callable[[], float], plain: Callable[[], float]) -> str:
    before, time, after = plain(), own(), plain()
    return row(
        label,
        f"{time:.3g} s",
        f"{(before + after) / 2:.3g} s",
        f"{2 * time / (before + after):.2f}",
    )


def step_costs(device: str) -> Iterator[str]:
    """Time steps with a feature, between two timings without it."""
    yield header("Step", "With", "Without", "Ratio")
    torus = offshell.initial_data(n=20, A=[0.02] * 4, device=device)
    slab = offshell.initial_data(n=20, A=[0.02] * 4, device=device, space="slab")
    for method in ("discrete", "projected"):
        pair = (_step(data, 15, method=method, slicing="harmonic") for data in (slab, torus))
        yield _compared(f"`{method}` between walls, 20³", *pair)
    line = offshell.initial_data("gowdy-collapsing", n=(1, 1, 512), device=device)
    for label, data, steps in (("20³", torus, 15), ("512 points", line, 200)):
        pair = (
            _step(data, steps, method="free", slicing="harmonic", log_metric=is_log)
            for is_log in (True, False)
        )
        yield _compared(f"`free` with `log_metric`, {label}", *pair)
    initial = {"phi": "3 + 0.1 * (cos(x) + cos(y) + cos(z))"}
    guess = offshell.initial_data(
        "flat",
        n=32,
        initial=initial,
        matter=offshell.Matter(potential="phi^2 / 800"),
        device=device,
    )
    solved = offshell.project(guess).slice
    yield _compared(
        "`projected` over `free`, a scalar on 32³",
        *(_step(solved, 25, 0.04, method=m) for m in ("projected", "free")),
    )


def searches(device: str) -> Iterator[str]:
    """Time the threshold of collapse to 1e-3 on 24 nodes with RK4: ours, sixteen, and NumPy's."""
    text = bundled_studies()["primordial-black-holes"].read_text(encoding="utf-8")

    def find(r_m: object) -> float:
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "rk4.toml")).write_text(
                text.replace("accuracy = 1e-4", "dt = 1e4")
            )
            own = {"n": 24, "r_m": r_m, "width": 1e-3, "out": Path(folder, "search")}
            return float(np.nanmean(offshell.search(file, device=device, **own)["threshold"]))

    def timed(work: Callable[[], Any]) -> tuple[Any, float]:
        results = []
        elapsed = seconds(lambda: results.append(work()))
        return results[0], elapsed

    find(100)  # Compiles.
    (theirs, steps), plain = timed(lambda: Ball().threshold(0.7, 0.9, 1e-3))
    (ours, one), (mean, many) = (timed(partial(find, r_m)) for r_m in (100, "90:110:16"))
    yield header("Code", "Threshold", "Time", "Over NumPy's", "Over one")
    yield row(f"NumPy, {steps} steps", f"{theirs:.4f}", f"{plain:.1f} s", 1, "")
    yield row("One search", f"{ours:.4f}", f"{one:.1f} s", f"{one / plain:.1f}", 1)
    yield row("Sixteen at once", f"{mean:.4f}", f"{many:.1f} s", "", f"{many / one:.1f}")


def cluster(device: str) -> Iterator[str]:
    """Time 16 members on a local cluster with Dask's own settings, in turn with our own pool."""
    from distributed import Client, LocalCluster

    def work(method: str, steps: int, *more: str) -> float:
        return timed_run([*flags(device, method, 16, steps), *more])[0]

    os.environ.pop("GLIBC_TUNABLES", None)  # A queue's workers would not have ours.
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **local) as workers, Client(workers) as client:
        joined = "--scheduler", workers.scheduler_address
        threading.Timer(2, workers.scale, [2]).start()
        work("free", 200, *joined)
        done = client.run(lambda dask_worker: str(dask_worker.state.executed_count)).values()
        yield f"Two workers, one of which came late, did {' and '.join(done)} jobs.\n"
        work("discrete", 1, *joined)
        pairs = [(work("discrete", 40, *joined), work("discrete", 40)) for _ in range(4)]
    dask, own = np.sum(pairs, axis=0)
    yield header("Two Dask workers", "Our own pool", "Ratio")
    yield row(f"{dask:.1f} s", f"{own:.1f} s", f"{dask / own:.2f}")
