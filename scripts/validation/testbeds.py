"""The field's standard tests, and whether the correction ever does harm."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torch_offshell as offshell
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.study.bundled import bundled_studies

from .common import expect, header, row, study

# Without noise the one-dimensional gauge waves satisfy the constraints exactly. With noise and no
# amplitude, the gauge wave is the robust stability test.
_NOISY = {"noise": 1e-10, "dt": 0.1}
_DIAGONAL = _NOISY | {"direction": "xy", "t_end": 100, "amplitude": 0.1, "n": [24, 24, 1]}
TESTS: dict[str, tuple[str, dict[str, Any]]] = {
    "gauge-wave": ("gauge-wave", _NOISY | {"amplitude": [0, 0.1, 0.5], "shift": "harmonic"}),
    "free-gauge-wave": (
        "gauge-wave",
        {"noise": 1e-10, "amplitude": 0.5, "method": "free", "scheme": "rk4", "dt": 0.0055},
    ),
    "shifted-gauge-wave": ("shifted-gauge-wave", _NOISY),
    "linear-wave": ("linear-wave", {"dt": 0.1}),
    "free-linear-wave": ("linear-wave", {"dt": 0.1, "method": "free"}),
    "gowdy-expanding": ("gowdy-expanding", {"dt": 0.1, "n": [1, 1, 48], "t_end": 300}),
    "gowdy-collapsing": ("gowdy-collapsing", {}),
    "kasner": ("kasner", {"dt": 0.2}),
    "diagonal-gauge-wave": ("gauge-wave", _DIAGONAL),
    "diagonal-shifted-gauge-wave": ("shifted-gauge-wave", _DIAGONAL),
    "diagonal-linear-wave": ("linear-wave", {"direction": "xy", "t_end": 100, "dt": 0.05}),
}
_GROWING = ("gowdy-expanding", "gowdy-collapsing", "kasner")
_OWN_CHECKS = (
    "walls",
    "black-hole",
    "primordial-black-holes",
    "critical-collapse",
    "gowdy-spikes",
    "mixmaster",
    "inflation-threshold",
)
_FEW_MEMBERS: dict[str, dict[str, Any]] = {
    "inflation": {"parameters": {"phi0": 5, "dphi": 0.2}, "t_end": 8},
    "dust": {"parameters": {"size": 5e-4}, "Lambda": 0.3},
    "preheating": {"parameters": {"coupling": 1000}, "t_end": 20},
    "slow-contraction": {"parameters": {"dphi": 0.15, "dpi": 0.5}},
}
_METHODS = ["free", "discrete", "projected"]


def testbeds(*names: str) -> Iterator[str]:
    """Run the named tests, or all, with projected and dop853: a quarter of an hour."""
    yield header("Test", "Method", "Crossings", "L2 H early", "L2 H late", "Error")
    # The violation here is round-off or noise, which need not be solved for to six digits.
    shared = {"t_end": 1000, "tolerance": 0.05, "scheme": "dop853", "method": "projected"}
    for name in names or TESTS:
        bundled, own = TESTS[name]
        run = study(name, bundled, tensorboard_members=0, compile="on", **shared | own)
        yield from (_test_row(name, run, member) for member in range(len(run.status)))


def _test_row(name: str, run: offshell.Run, member: int) -> str:
    rows = np.isfinite(run.l2_h[member])
    l2_h, status, method = run.l2_h[member, rows], run.status[member], run.members["method"][member]
    tenth = max(len(l2_h) // 10, 1)
    early, late = l2_h[:tenth].max(), l2_h[-tenth:].max()
    error = (
        _relative_error(run, member) if name in _GROWING else run.norms["error"][member, rows][-1]
    )
    amplitude = run.parameters.get("amplitude", [None] * len(run.status))[member]
    label = {None: name, 0: "robust-stability"}.get(amplitude) or f"{name}, {amplitude:g}"
    if method == "projected":
        expect(status == "finished", f"{label} survives")
        expect(error < 1e-3, f"{label} keeps its error under 1e-3")
        expect(name in _GROWING or late <= 2 * early, f"{label} shows no growth of H")
    crossings = f"{run.members['t_final'][member]:.0f}" + f", {status}" * (status != "finished")
    return row(label, method, crossings, early, late, error)


def _relative_error(run: offshell.Run, member: int) -> float:
    """Return the largest relative error of a diagonal component of the last metric."""
    final = offshell.read_slice(run.path / "final.h5", device="cpu")
    exact = offshell.initial_data(run.settings["data"], device="cpu").origin.exact
    at = (
        Domain(final.n, final.box),
        torch.zeros(1, dtype=torch.long),
        run.members["t_final"][[member]],
    )
    return float((final.g[member] / exact(*at).to_arrays()["g"][0] - 1).diagonal().abs().max())


def against_free(*files: str) -> Iterator[str]:
    """Compare the methods on every bundled study, or else on these slice files. Ten minutes.

    The error is that of g_ab where an exact solution is known, and else the relative violation.
    Both are the greatest over the time that all three methods last. The cosmologies are also judged
    by their last metric, against free evolution with dop853 on a grid half as fine again.
    """
    yield header("Study", "Measure", *_METHODS, "Ends")
    rough = {"n": 16, "slicing": "harmonic", "rate": 4, "t_end": 0.6, "dt": 0.02}
    studies = {f: (None, rough | {"data": f}) for f in files} or {
        name: (name, _FEW_MEMBERS.get(name, {}))
        for name in bundled_studies()
        if name not in _OWN_CHECKS
    }
    for index, (name, (bundled, own)) in enumerate(studies.items()):
        settings = {"method": _METHODS, "tensorboard_members": 0, "compile": "on"} | own
        run = study(f"methods-{index}", bundled, **settings)
        ends = run.members["t_final"].reshape(3, -1)
        lasts = (ends[1:] >= ends[0]) | (np.array(run.status).reshape(3, -1)[1:] == "finished")
        expect(lasts.all(), f"{name} lasts as long when corrected")
        measure = "error" if "error" in run.norms else "relative_h"
        values = run.norms[measure].reshape(3, -1, len(run.t))
        measures = {measure: np.where(np.isfinite(values).all(axis=0), values, 0).max(axis=2)}
        if name in _FEW_MEMBERS:
            finer = [n if n == 1 else 3 * n // 2 for n in run.settings["n"]]
            better = settings | {"method": "free", "scheme": "dop853", "n": finer}
            measures["last g_ab"] = _distances(run, study(f"better-{index}", bundled, **better))
        for measure, worst in measures.items():
            times = ", ".join(f"{t:.3g}" for t in ends.min(axis=1))
            yield row(name, measure, *worst.max(axis=1), times)


def _distances(run: offshell.Run, reference: offshell.Run) -> np.ndarray:
    """Return each member's largest distance from the reference's last metric, over its size."""
    own, finer = (offshell.read_slice(r.path / "final.h5", device="cpu") for r in (run, reference))
    g, better = own.resample(finer.n).g, finer.g
    return ((g - better).abs().flatten(1).amax(1) / better.abs().max()).numpy()[:, None]
