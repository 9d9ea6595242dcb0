"""The slab: exact solutions that are fed in, pulses that leave, the law, and noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import torch_offshell as offshell

from .common import deviation, expect, header, row, study

_UNIT: dict[str, Any] = {"space": "slab", "extent": [0, 1], "box": 1}
_METHODS = ["free", "discrete", "projected"]


def _ending(run: offshell.Run, member: int) -> str:
    last = run.members["l2_h"][member]
    return f"{run.status[member]} at {run.members['t_final'][member]:.4g}, with H = {last:.1e}"


def fed_waves(only: str = "") -> Iterator[str]:
    """The largest error of g_ab in one crossing, under `projected`."""
    yield header("Solution", "Nodes", "Error")
    waves: dict[str, dict[str, Any]] = {
        "gauge-wave": {"amplitude": 0.5},
        "gowdy-expanding": {"direction": "x", "dt": 0.01},
    }
    for data, own in ((k, v) for k, v in waves.items() if k.startswith(only)):
        for n in (16, 24, 32, 40):
            settings = _UNIT | {"method": "projected", "scheme": "dop853", "dt": 0.1} | own
            run = study("fed", data=data, n=[n, 1, 1], t_end=1, tolerance=1e-4, **settings)
            errors = run.norms["error"].max(axis=1)
            yield row(data, n, *errors.tolist())
        expect(errors.max() < 1e-6, f"{data} converges between walls")


def reflection() -> Iterator[str]:
    """What a weak gravitational pulse leaves behind, as a share of its first K_yy."""
    yield header("Nodes", *_METHODS)
    pulse = "1e-5 * exp(-(x / 0.2)^2)"
    initial = {"kyy": pulse, "kzz": "-kyy"}
    for n in (32, 48):
        run = study(
            "reflection", space="slab", extent=[-1, 1], n=[n, 1, 1], method=_METHODS,
            slicing="harmonic", initial=initial, observe={"left": "max(abs(kyy - kzz)) / 2e-5"},
            t_end=3, dt=0.25,
        )  # fmt: skip
        left = run.norms["left"][:, run.t >= 2].max(axis=1)
        yield row(n, *left.tolist())
    expect(left.max() < 1e-6, "a pulse leaves under 1e-6 behind")


def wall_law() -> Iterator[str]:
    """The largest relative distance of each norm from the law, on the paper's data."""
    yield header("Method", "H", "M")
    run = study("wall-law", "walls", method=_METHODS[1:], n=[28, 24, 24], t_end=1)
    off = np.stack([deviation(run.l2_h, run.t), deviation(run.l2_m, run.t)], axis=1)
    yield from (row(method, *each) for method, each in zip(_METHODS[1:], off.tolist(), strict=True))
    expect(off[0].max() < 1e-4, "under discrete both norms follow the law between walls")


def wall_noise(only: str = "") -> Iterator[str]:
    """Noise of 1e-10 on flat space, and a strong pulse, with harmonic slicing."""
    yield header("Case", "free", "projected")
    common = _UNIT | {
        "method": ["free", "projected"],
        "slicing": "harmonic",
        "dt": 1.0,
        "tolerance": 1e-4,
    }
    noise = {"data": "robust-stability", "noise": 1e-10}
    pulse = {"kzz": "0.5 * exp(-((x - 0.5) / 0.2)^2) * cos(2 * pi * y)", "kyy": "-kzz"}
    cases: dict[str, dict[str, Any]] = {
        "pulse, 24 × 12": {"initial": pulse, "project": True, "n": [24, 12, 1], "t_end": 10},
        "noise, 9 × 8 × 8": noise | {"n": [9, 8, 8], "t_end": 100},
        "noise, 9 × 8": noise | {"n": [9, 8, 1], "t_end": 1000},
    }
    for name, own in ((k, v) for k, v in cases.items() if k.startswith(only)):
        run = study("wall-noise", **common, **own)
        yield row(name, _ending(run, 0), _ending(run, 1))
        expect(run.status[1] == "finished", f"the corrected evolution lasts: {name}")


def diagonal_gauge_wave() -> Iterator[str]:
    """A strong gauge wave that is fed in across two dimensions."""
    methods = ["free", "projected"]
    own = {"data": "gauge-wave", "amplitude": 0.5, "direction": "xy", "method": methods}
    run = study("diagonal-wave", n=[20, 20, 1], t_end=4, dt=0.25, tolerance=1e-3, **own, **_UNIT)
    for member, method in enumerate(methods):
        error = np.nanmax(run.norms["error"][member])
        yield f"{method}: {_ending(run, member)} and the error {error:.1e}."
        yield run.members["reason"][member]
