"""Side by side with the NumPy and SciPy baseline and with pynr."""

import itertools
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from baseline import Baseline
from peer import Peer
from validation.common import header, row

import torch_offshell as offshell

from .common import METHODS, flags, member_step, seconds
from .profile import Work, multiply_rate

_ACCURACY = 2e-7
_ROUNDS = 3


def _baseline_step() -> float:
    baseline = Baseline()
    state = baseline.step(baseline.initial_data())  # So that the timed solves start warm.
    return seconds(lambda: baseline.step(baseline.step(baseline.step(state)))) / 3


def _peer_step(n: int, steps: int, folder: str) -> tuple[float, Peer]:
    peer = Peer(offshell.initial_data(n=n, device="cpu"), 0.04, Path(folder))
    peer.step(1)  # Numba compiles here.
    return seconds(lambda: peer.step(steps - 1)) / (steps - 1), peer


def throughput(device: str) -> Iterator[str]:
    """Time 16 members of 20³ to t = 12 between two timings of the rival. Show the median round."""
    warm_up = sum(seconds(lambda m=m: member_step(flags(device, m, 1, 1))) for m in METHODS)
    yield f"Compiling, or loading from the cache, took {warm_up:.0f} s and is left out.\n"
    yield header("Member-step", "Ours", "Rival", "Ratio", "Share of the matrix-multiply rate")
    with tempfile.TemporaryDirectory() as folder:
        for method in METHODS:
            rival = (lambda: _peer_step(20, 60, folder)[0]) if method == "free" else _baseline_step
            rounds, before = [], rival()
            for _ in range(_ROUNDS):
                (ours, _), after = member_step(flags(device, method, 16, 300)), rival()
                theirs, before = (before + after) / 2, after
                rounds.append((theirs / ours, ours, theirs, multiply_rate(device)))
            rounds.sort()
            ratio, ours, theirs, rate = rounds[_ROUNDS // 2]
            yield row(
                method,
                f"{1e3 * ours:.1f} ms",
                f"{'pynr' if method == 'free' else 'baseline'}, {1e3 * theirs:.0f} ms",
                f"{ratio:.3g} ({rounds[0][0]:.3g} to {rounds[-1][0]:.3g})",
                f"{Work(device, method).operations / ours / rate:.0%} of {rate / 1e9:.0f} GFLOP/s",
            )


def accuracy(device: str) -> Iterator[str]:
    """Time free evolution to t = 4 with fields right to 2e-7, against a finer run of ours.

    Ours takes the quickest grid and step that are accurate enough.
    """

    def ours(n: int, dt: float) -> offshell.Slice:
        data = offshell.initial_data(n=n, device=device)
        return offshell.evolve(data, t_end=4, dt=dt, method="free", compile="on").final

    def on_fine_grid(data: offshell.Slice) -> np.ndarray:
        fine = data.resample(80)
        return torch.cat([fine.g, fine.K]).cpu().numpy()

    reference = on_fine_grid(ours(24, 0.01))
    choices = itertools.product((12, 14, 16, 20), (0.04, 0.05, 0.08, 0.1))
    errors = {choice: np.abs(on_fine_grid(ours(*choice)) - reference).max() for choice in choices}

    def elapsed(n: int, dt: float, repeats: int) -> float:
        return statistics.median(
            seconds(lambda: ours(n, dt).g.sum().item()) for _ in range(repeats)
        )

    good = [choice for choice, error in errors.items() if error < _ACCURACY]
    n, dt = min(good, key=lambda choice: elapsed(*choice, 1))
    before = elapsed(n, dt, 9)
    with tempfile.TemporaryDirectory() as folder:
        step, peer = _peer_step(80, 100, folder)
    time, theirs = (before + elapsed(n, dt, 9)) / 2, 100 * step
    yield header("Code", "Grid", "dt", "Largest error", "Time", "Ratio")
    yield row("pynr", "80³", "0.04", np.abs(peer.fields() - reference).max(), f"{theirs:.0f} s", 1)
    yield row("ours", f"{n}³", f"{dt}", errors[n, dt], f"{time:.2f} s", f"{theirs / time:.0f}")
