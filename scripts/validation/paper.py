"""The paper's run, and what happens after its end."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import torch_offshell as offshell
from torch_offshell.io.report.figures import METHOD_COLOURS

from .common import DOCS, at, deviation, expect, header, row, study

_REFERENCE = {
    ("free", 0): ("1.335294245e-04", "6.123724357e-04"),
    ("free", 4): ("7.31423e-04", "5.85072e-04"),
    ("free", 12): ("1.444e-03", "5.320e-04"),
    ("paper", 4): ("2.696e-05", "1.236e-04"),
    ("paper", 12): ("1.099e-06", "5.040e-06"),
}
_LATE_STEP = 0.08


def paper() -> Iterator[str]:
    """Reproduce the paper's figure, and an independent prototype's values. One minute."""
    run = study("paper", "paper", method="free,paper,discrete,projected")
    methods = list(run.members["method"])
    yield header("Method", "t", "L2 H", "L2 M")
    for (method, t), wanted in _REFERENCE.items():
        norms = (at(run, column, t)[methods.index(method)] for column in ("l2_h", "l2_m"))
        found = [f"{norm:.{len(text) - 6}e}" for norm, text in zip(norms, wanted, strict=True)]
        expect(tuple(found) == wanted, f"{method} at t = {t} gives {wanted}")
        yield row(method, t, *found)
    yield "\n" + header("Method", "H off the law", "M off the law", "Mean iterations", "Most")
    for member in (1, 2, 3):
        off = [deviation(norm, run.t)[member] for norm in (run.l2_h, run.l2_m)]
        iterations = run.norms["iterations"][member, 1:]
        expect(max(off) < 1e-3 and iterations.max() <= 4, f"{methods[member]} follows the law")
        yield row(methods[member], *off, f"{iterations.mean():.2f}", f"{iterations.max():.2f}")
    (DOCS / "paper.png").write_bytes((study("figure", "paper").path / "norms.png").read_bytes())


def resolution() -> Iterator[str]:
    """Follow all three methods past the paper's end, on four grids. A quarter of an hour."""
    figure = Figure(figsize=(9, 3.6), dpi=120, layout="constrained")
    panels = dict(zip((16, 20, 32), figure.subplots(1, 3, sharey=True), strict=True))
    yield header("Grid", "Method", "L2 H, t = 20", "t = 28", "t = 44", "Floor, t = 28", "End")
    floors = []
    for n, t_end in ((16, 60), (20, 60), (24, 28), (32, 32)):
        methods = ["free", "paper", "discrete"] if n in panels else ["discrete"]
        settings = {"dt": _LATE_STEP, "method": methods, "correction": "mean"}
        run = study(f"resolution-{n}", n=n, t_end=t_end, **settings)
        for member, method in enumerate(methods):
            end = f"{run.status[member]}, t = {run.members['t_final'][member]:.1f}"
            norms = [at(run, "l2_h", t)[member] if t <= t_end else np.nan for t in (20, 28, 44)]
            cells = [*norms, at(run, "outside_h", 28)[member]]
            yield row(f"{n}³", method, *("" if np.isnan(cell) else cell for cell in cells), end)
            if n in panels:
                panels[n].semilogy(
                    run.t, run.l2_h[member], color=METHOD_COLOURS[method], label=method
                )
        floors.append(at(run, "outside_h", 28)[-1])
        _expect_collapse(n, run)
        if n in panels:
            panels[n].semilogy(run.t, run.l2_h[0, 0] * np.exp(-0.4 * run.t), "k:", label="the law")
            panels[n].set(title=f"{n}³", xlabel="time", xlim=(0, 55), ylim=(1e-10, 1))
            panels[n].grid(alpha=0.25)
    expect(np.all(np.diff(np.log10(floors)) < -0.5), "the floor falls spectrally")
    panels[16].set_ylabel("L₂ H")
    panels[32].legend(loc="upper right")
    figure.savefig(DOCS / "resolution.png")


def fine() -> Iterator[str]:
    """Follow the law to t = 28 on 32³, where RK4's error needs a smaller step. Five minutes."""
    run = study("fine", n=32, t_end=28, dt=0.025)
    off = [deviation(norm, run.t)[0] for norm in (run.l2_h, run.l2_m)]
    expect(max(off) < 0.1, "32³ follows the law to t = 28")
    yield header("H off the law", "M off the law")
    yield row(*off)


def _expect_collapse(n: int, run: offshell.Run) -> None:
    if n == 20:
        expect(at(run, "l2_h", 44)[-1] < 1e-2, "20³ passes t = 44")
        expect(run.status[-1] == "collapsed", "20³ ends collapsed")


def expanding() -> Iterator[str]:
    """Evolve the paper's data with A = -0.02, which does not collapse. Three minutes."""
    run = study("expanding", A=-0.02, t_end=120, dt=0.1, method="paper,discrete")
    yield header("Method", "End", "Greatest L2 H")
    for member, method in enumerate(run.members["method"]):
        end = f"{run.status[member]}, t = {run.members['t_final'][member]:.1f}"
        yield row(method, end, np.nanmax(run.l2_h[member]))
    expect(run.l2_h[1].max() < 1e-3, "A = -0.02 reaches t = 120 with L2 H under 1e-3")
