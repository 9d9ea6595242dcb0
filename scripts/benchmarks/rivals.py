"""Side by side with the NumPy and SciPy baseline and with pynr."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from baseline import Baseline
from peer import Peer
from torch.utils.flop_counter import FlopCounterMode
from validation.common import header, row

import torch_offshell as offshell

from .common import flags, member_step, seconds

_METHODS = ("paper", "discrete", "free")
_ACCURACY = 2e-7


def _baseline_step() -> float:
    baseline = Baseline()
    state = baseline.step(baseline.initial_data())  # So that the timed solves start warm.
    return seconds(lambda: baseline.step(baseline.step(baseline.step(state)))) / 3


def _peer_step(n: int, steps: int, folder: str) -> tuple[float, Peer]:
    peer = Peer(offshell.initial_data(n=n, device="cpu"), 0.04, Path(folder))
    peer.step(1)  # Numba compiles here.
    return seconds(lambda: peer.step(steps - 1)) / (steps - 1), peer


def _multiply_rate(device: str) -> float:
    matrix = torch.rand(1000, 1000, dtype=torch.float64, device=device)
    return 2e9 / statistics.median(
        seconds(lambda: (matrix @ matrix)[0, 0].item()) for _ in range(21)
    )


def _matrix_flops(method: str) -> float:
    """Count the operations in the matrix products of a member-step."""

    def in_place(
        target: object, left: torch.Size, right: torch.Size, *_: object, **__: object
    ) -> int:
        return 2 * left.numel() * right[-1]

    products = dict.fromkeys((torch.ops.aten.addmm_, torch.ops.aten.baddbmm_), in_place)
    with FlopCounterMode(display=False, custom_mapping=products) as counter:
        offshell.evolve(
            offshell.initial_data(device="cpu"), t_end=0.8, method=method, compile="off"
        )
    return counter.get_total_flops() / 20


def throughput(device: str) -> Iterator[str]:
    """Time 16 members of 20³ to t = 6. Each rival is timed just before and after."""
    warm_up = sum(seconds(lambda m=m: member_step(flags(device, m, 1, 1))) for m in _METHODS)
    yield f"Compiling, or loading from the cache, took {warm_up:.0f} s and is left out.\n"
    yield header("Member-step", "Ours", "Rival", "Ratio", "Share of the matrix-multiply rate")
    with tempfile.TemporaryDirectory() as folder:
        for method in _METHODS:
            rival = (lambda: _peer_step(20, 60, folder)[0]) if method == "free" else _baseline_step
            before, (ours, _), after = rival(), member_step(flags(device, method, 16, 150)), rival()
            theirs, rate = (before + after) / 2, _multiply_rate(device)
            yield row(
                method,
                f"{1e3 * ours:.1f} ms",
                f"{'pynr' if method == 'free' else 'baseline'}, {1e3 * theirs:.0f} ms",
                f"{theirs / ours:.1f}",
                f"{_matrix_flops(method) / ours / rate:.0%} of {rate / 1e9:.0f} GFLOP/s",
            )


def accuracy(device: str) -> Iterator[str]:
    """Time free evolution to t = 4 with fields right to 2e-7, against a finer run of ours."""

    def ours(n: int, dt: float) -> offshell.Slice:
        data = offshell.initial_data(n=n, device=device)
        return offshell.evolve(data, t_end=4, dt=dt, method="free", compile="on").final

    def on_fine_grid(data: offshell.Slice) -> np.ndarray:
        fine = data.resample(80)
        return torch.cat([fine.g, fine.K]).cpu().numpy()

    reference = on_fine_grid(ours(24, 0.02))
    errors = {n: np.abs(on_fine_grid(ours(n, 0.04)) - reference).max() for n in (12, 14, 16, 20)}
    n = min(n for n, error in errors.items() if error < _ACCURACY)
    elapsed = statistics.median(seconds(lambda: ours(n, 0.04).g.sum().item()) for _ in range(5))
    with tempfile.TemporaryDirectory() as folder:
        step, peer = _peer_step(80, 100, folder)
    yield header("Code", "Grid", "Largest error", "Time", "Ratio")
    yield row("pynr", "80³", np.abs(peer.fields() - reference).max(), f"{100 * step:.0f} s", 1)
    yield row("ours", f"{n}³", errors[n], f"{elapsed:.2f} s", f"{100 * step / elapsed:.0f}")
