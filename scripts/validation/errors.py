"""Whether the error that is asked for, or that is reported, is the true one."""

from collections.abc import Iterator

import numpy as np

import torch_offshell as offshell

from .common import deviation, expect, header, row, study
from .sweeps import random_slice

_ACCURACIES = (1e-4, 1e-6, 1e-8)
_EXACT = {
    "gauge-wave": {"amplitude": 0.5, "t_end": 2},
    "shifted-gauge-wave": {"t_end": 2},
    "linear-wave": {"t_end": 2},
    "gowdy-expanding": {"t_end": 1},
    "gowdy-collapsing": {"t_end": 20},
    "kasner": {"t_end": 2},
    "scalar-wave": {"t_end": 1},
    "dust-wave": {"t_end": 1},
}


def accuracy() -> Iterator[str]:
    """Ask for three accuracies on chosen grids, and print the true error over each."""
    yield header("Data", *(f"{wanted:g}" for wanted in _ACCURACIES))
    for name, own in _EXACT.items():
        ratios = []
        for wanted in _ACCURACIES:
            settings = {"n": "auto", "accuracy": wanted, "dt": own["t_end"] / 10, **own}
            run = study(f"accuracy-{name}", name, method="projected", **settings)
            size = float(offshell.read_slice(run.path / "final.h5", device="cpu").g.abs().max())
            ratios.append(run.norms["error"][0, -1] / size / wanted)
        expect(max(ratios) < 10, f"{name} meets its accuracies")
        yield row(name, *(f"{ratio:.1g}" for ratio in ratios))
    data = offshell.project(random_slice(0, 0.003, -0.1, 20)).slice
    options = {"t_end": 2, "method": "projected", "compile": "on"}
    finest = offshell.evolve(data.resample(32), scheme="dop853", dt=0.1, **options).final
    finals = (offshell.evolve(data, n="auto", accuracy=a, **options).final for a in _ACCURACIES)
    errors = [float((final.resample(32).g - finest.g).abs().max()) for final in finals]
    ratios = np.divide(errors, _ACCURACIES).tolist()
    expect(max(ratios) < 10, "solved data meets its accuracies")
    yield row("solved random data in 3D", *(f"{ratio:.1g}" for ratio in ratios))


def chosen_grids() -> Iterator[str]:
    """Follow the law to t = 30 with the paper's data on chosen grids. Three minutes."""
    run = study("chosen-grids", n="auto", accuracy=1e-6, method="projected", t_end=30, compile="on")
    off = [deviation(norm, run.t)[0] for norm in (run.l2_h, run.l2_m)]
    grids = (" × ".join(f"{run.norms[f'n{a}'][0, i]:.0f}" for a in "xyz") for i in (0, -1))
    expect(max(off) < 0.01, "chosen grids follow the law to t = 30")
    yield header("H off the law", "M off the law", "First grid", "Last grid")
    yield row(*off, *grids)


def error_bars() -> Iterator[str]:
    """Compare `converge`'s error bar of the metric with the true error. Three minutes."""
    yield header("Data", "True error", "Error bar", "Rate", "Verdict")
    for name, own in _EXACT.items():
        run = study(f"bars-{name}", name, method="discrete", tolerance=0.05, compile="on", **own)
        table = offshell.converge(run.path)
        (place,) = np.flatnonzero(table["observable"] == "metric")
        true, bar = run.norms["error"][0, -1], table["error"][place]
        expect(bar / 30 < true < 3 * bar, f"the error bar of {name} is right")
        yield row(name, true, bar, f"{table['rate'][place]:.1f}", table["verdict"][place])
