"""Whole ensembles under the method discrete."""

from collections.abc import Iterator

import numpy as np

import torch_offshell as offshell

from .common import deviation, expect, header, row, study


def sweep() -> Iterator[str]:
    """Evolve 45 members that include every case in which the paper's method fails. Five minutes."""
    run = study(
        "sweep", A="-0.02,0,0.005,0.02,0.05", eps1="0,0.001,0.01", eps2="0,0.0005,0.005", t_end=6
    )
    A, eps1, eps2 = (run.parameters[name] for name in ("A", "eps1", "eps2"))
    off_h, off_m = deviation(run.l2_h, run.t), deviation(run.l2_m, run.t)
    weak = (A == 0) & (eps1 <= 0.001)
    g_xx = offshell.read_slice(run.path / "final.h5", device="cpu").g[:, 0, 0].mean((1, 2, 3))
    flat = weak & (eps1 == 0) & (eps2 == 0)
    expect(set(run.status) == {"finished"}, "all 45 members finish")
    expect(off_h[~weak].max() < 0.01 and off_m.max() < 0.01, "the sweep follows the law to 1 %")
    expect(off_h[weak].max() < 0.1, "members whose mean hardly responds follow the law to 10 %")
    expect(run.l2_h[flat].max() < 1e-13, "flat space stays flat")
    expect((g_xx - 1).abs().max() < 0.2, "no metric is rescaled wildly")
    yield header(
        "Finished",
        "H off the law",
        "The same, A = 0, ε1 ≤ 0.001",
        "M off the law",
        "Flat L2 H",
        "Mean g_xx",
    )
    yield row(
        run.status.count("finished"),
        off_h[~weak].max(),
        off_h[weak].max(),
        off_m.max(),
        run.l2_h[flat].max(),
        f"{g_xx.min():.2f} to {g_xx.max():.2f}",
    )


def random_slice(seed: int, size: float, A: float, n: int = 20) -> offshell.Slice:
    """Return smooth data with no symmetry: every mode up to 1, at random, with r.m.s. `size`."""
    coarse = np.random.default_rng(seed).normal(0, size, (2, 3, 3, 3, 3, 3))
    h, K = (coarse + coarse.swapaxes(1, 2)) / np.sqrt(2)
    unit = np.eye(3)[:, :, None, None, None]
    return offshell.Slice(unit + h, unit * A / 3 + K).resample(n)


def asymmetric() -> Iterator[str]:
    """Evolve seeded random data to t = 6. Three minutes."""
    yield header("Size", "A", "Seed", "H off the law", "M off the law", "Most iterations")
    for seed, (size, A) in enumerate(
        [(0.001, 0.02), (0.003, 0), (0.003, -0.02), (0.01, 0.02), (0.01, 0)]
    ):
        result = offshell.evolve(random_slice(seed, size, A), t_end=6, compile="on")
        off = [deviation(norm, result.t)[0] for norm in (result.l2_h, result.l2_m)]
        most = float(result.norms["iterations"].max())
        expect(max(off) < 0.01, f"random data of seed {seed} follows the law")
        expect(most <= (8 if size < 0.01 else 10), f"seed {seed} takes its iterations")
        yield row(f"{size}", f"{A}", seed, *off, f"{most:.2f}")
