"""Gowdy's spikes with `log_metric`, against his reduced equations solved by SciPy."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.signal import resample

import torch_offshell as offshell

from .common import expect, header, row, study

_POINTS, _TIMES = 1024, (1.0, 2.0, 3.0)


@cache
def _reduced() -> dict[float, np.ndarray]:
    """Return P at each time."""
    x, k = np.arange(_POINTS) * 2 * np.pi / _POINTS, np.arange(_POINTS // 2 + 1)

    def slopes(t: float, y: np.ndarray) -> np.ndarray:
        P, Q, P_t, Q_t = y.reshape(4, -1)
        (P_x, Q_x), (P_xx, Q_xx) = (fft.irfft((1j * k) ** n * fft.rfft([P, Q])) for n in (1, 2))
        c = np.exp(-2 * t)
        P_tt = c * P_xx + np.exp(2 * P) * (Q_t**2 - c * Q_x**2)
        return np.concatenate([P_t, Q_t, P_tt, c * Q_xx - 2 * (P_t * Q_t - c * P_x * Q_x)])

    first = np.concatenate([0 * x, np.cos(x), 5 * np.cos(x), 0 * x])
    y = solve_ivp(slopes, (0, 3), first, "DOP853", _TIMES, rtol=1e-10, atol=1e-12, max_step=2e-3).y
    return dict(zip(_TIMES, y[:_POINTS].T, strict=True))


def _error(run: offshell.Run, t: float) -> float:
    """The largest error of P, in a snapshot's interpolant."""
    file = sorted((run.path / "snapshots").glob("*.h5"))[_TIMES.index(t)]
    g = offshell.read_slice(file).g[0, ..., 0].numpy()
    P = np.log(g[2, 2, :, 0] if g.shape[-1] > 1 else g[1, 1, :, 0]) + t
    return float(np.abs(resample(P, _POINTS) - _reduced()[t]).max())


def spikes() -> Iterator[str]:
    """The largest error of P at t = 1, 2 and 3."""
    yield header("Method", "Points", "t = 1", "t = 2", "t = 3")
    for n in ([512, 1, 1], "auto"):
        for method in ("free", "projected"):
            run = study("spikes", "gowdy-spikes", method=method, n=n, snapshots=_TIMES)
            errors = [_error(run, t) for t in _TIMES]
            yield row(method, n[0] if n != "auto" else f"auto: {run.norms['nx'].max():g}", *errors)
            expect(errors[1] < 1e-5 and errors[2] < 1e-3, "the spikes match the reduced equations")


def diagonal_spikes() -> Iterator[str]:
    """The same wave along x + y, at t = 1. Its Killing vectors are z and (y - x) / √2."""
    wave = {
        "c": "cos((x + y) / sqrt(2))",
        "along": "6 * c^2",
        "kzz": "(1 - 5 * c) / 2",
        "across": "c^2 * kzz + 1 - kzz",
        "gxx": "1 + c^2 / 2",
        "gyy": "gxx",
        "gxy": "-c^2 / 2",
        "gyz": "c / sqrt(2)",
        "gxz": "-gyz",
        "kxx": "(along + across) / 2",
        "kyy": "kxx",
        "kxy": "(along - across) / 2",
        "kyz": "gyz * kzz",
        "kxz": "-kyz",
    }
    own: dict[str, Any] = {"log_metric": True, "slicing": "harmonic", "method": "free"}
    yield header("Points", "Error of P")
    for n in (32, 48, 64):
        run = study(
            "diagonal", initial=wave, n=[n, n, 1], box=2**1.5 * np.pi, t_end=1, dt=0.25,
            accuracy=1e-5, snapshots=[1], **own,
        )  # fmt: skip
        yield row(f"{n}²", error := _error(run, 1.0))
    expect(error < 5e-3, "a diagonal wave converges to the same spikes")
