"""Side by side with the NumPy and SciPy baseline, with pynr, and with an earlier release."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from baseline import Baseline
from peer import Peer
from validation.common import deviation, header, row
from validation.release import SECOND, released

import torch_offshell as offshell

from .common import METHODS, flags, member_step, seconds, timed_run

_PAPER_STEPS, _MEMBERS = 300, 64
_FAST = {
    "`projected` on 20³": "--scheme dop853 --dt 0.3 --tolerance 1e-4",
    "`projected`, `--n auto`": "--n auto --accuracy 1e-4 --tolerance 1e-5",
}
_PEER_POINTS, _PEER_STEPS, _ACCURACY = 80, 100, 2e-7
"""pynr needs this grid and these steps of 0.04 to reach t = 4 with that error."""


def _baseline_step() -> float:
    baseline = Baseline()
    state = baseline.step(baseline.initial_data())  # So that the timed solves start warm.
    return seconds(lambda: baseline.step(baseline.step(baseline.step(state)))) / 3


def _peer_step(n: int, steps: int) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        peer = Peer(offshell.initial_data(n=n, device="cpu"), 0.04, Path(folder))
        peer.step(1)  # Numba compiles here.
        return seconds(lambda: peer.step(steps - 1)) / (steps - 1), peer.fields()


def _between(rival: Callable[[], float], ours: Callable[[], tuple]) -> tuple[float, tuple]:
    before, result = rival(), ours()
    return (before + rival()) / 2, result


def throughput(device: str) -> Iterator[str]:
    """Time 16 members of 20³ to t = 12, between two timings of the rival."""
    yield header("Member-step", "Ours", "Rival", "Ratio")
    for method in METHODS:
        member_step(flags(device, method, 1, 1))  # Compiles.
        rival = (lambda: _peer_step(20, 60)[0]) if method == "free" else _baseline_step
        run = partial(member_step, flags(device, method, 16, _PAPER_STEPS))
        theirs, (ours, _) = _between(rival, run)
        name = "pynr" if method == "free" else "baseline"
        times = f"{1e3 * ours:.1f} ms", f"{name}, {1e3 * theirs:.0f} ms"
        yield row(f"`{method}`", *times, f"{theirs / ours:.3g}")


def studies(device: str) -> Iterator[str]:
    """Time 64 members of the paper's data to t = 12, against 300 steps of the baseline each."""
    yield header("Study", "Off the law", "For a member", "Baseline", "Ratio")
    for label, own in _FAST.items():
        command = f"run --method projected --device {device} --compile on {own}".split()
        timed_run(command)  # One member compiles, for each grid on its way.
        whole = partial(timed_run, [*command, "--A", f"0.019:0.021:{_MEMBERS}"])
        step, (elapsed, run) = _between(_baseline_step, whole)
        off = max(deviation(norm, run.t).max() for norm in (run.l2_h, run.l2_m))
        ours, theirs = elapsed / _MEMBERS, _PAPER_STEPS * step
        yield row(label, off, f"{ours:.2f} s", f"{theirs:.0f} s", f"{theirs / ours:.0f}")


def accuracy(steps: str = str(_PEER_STEPS), *, device: str) -> Iterator[str]:
    """Time free evolution to t = 4 with fields right to 2e-7, against a finer run of ours.

    With fewer `steps`, pynr's time is scaled up from those, and its error is not known.
    """

    data = offshell.initial_data(n=24, device=device)

    def ours(**options: object) -> offshell.Slice:
        return offshell.evolve(data, t_end=4, method="free", compile="on", **options).final

    def on_fine_grid(final: offshell.Slice) -> np.ndarray:
        fine = final.resample(_PEER_POINTS)
        return torch.cat([fine.g, fine.K]).cpu().numpy()

    chosen = partial(ours, n="auto", accuracy=_ACCURACY, dt=1)
    reference = on_fine_grid(ours(dt=0.01))
    error = np.abs(on_fine_grid(chosen()) - reference).max()
    time, (step, fields) = _between(
        lambda: statistics.median(seconds(lambda: chosen().g.sum().item()) for _ in range(5)),
        partial(_peer_step, _PEER_POINTS, int(steps)),
    )
    theirs = _PEER_STEPS * step
    their_error = np.abs(fields - reference).max() if int(steps) == _PEER_STEPS else ""
    yield header("Code", "Largest error", "Time", "Ratio")
    yield row("pynr on 80³, dt = 0.04", their_error, f"{theirs:.0f} s", 1)
    yield row(
        'ours, `n="auto", accuracy=2e-7, dt=1`', error, f"{time:.2f} s", f"{theirs / time:.0f}"
    )


def long_wave(device: str) -> Iterator[str]:
    """Time 100 crossings of the noisy gauge wave of amplitude 0.5, as commands with all outputs.

    The time of a run to t = 0.1 is taken off. That is the import and the loading of the kernels.
    """
    wave = "run --data gauge-wave --amplitude 0.5 --noise 1e-10 --tolerance 0.05 --compile on"
    wave += f" --method projected --scheme dop853 --dt 1 --n 32,1,1 --device {device}"
    yield header("Code", "Error", "Start-up", "The rest", "Ratio")
    times = []
    with released(SECOND) as (old, environment):
        new = [sys.executable, "-m", "torch_offshell"]
        for label, command, variables in (("release 0.2", old, environment), ("ours", new, None)):
            timed = partial(_command, [*command, *wave.split()], variables)
            _, (start, _), (whole, error) = map(timed, (3, 0.1, 100))  # The first compiles.
            times.append(whole - start)
            cells = f"{start:.1f} s", f"{times[-1]:.1f} s", f"{times[0] / times[-1]:.1f}"
            yield row(label, error, *cells)


def _command(
    command: list[str], environment: dict[str, str] | None, t_end: float
) -> tuple[float, float]:
    """Return a run's seconds and its largest error."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*command, "--t-end", str(t_end), "--out", folder]
        elapsed = seconds(
            partial(subprocess.run, arguments, env=environment, check=True, capture_output=True)
        )
        return elapsed, float(offshell.load_run(folder).norms["error"].max())
