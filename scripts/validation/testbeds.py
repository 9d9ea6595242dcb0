"""The field's standard tests, free against discrete."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .common import expect, header, row, study

# Without noise the one-dimensional gauge waves satisfy the constraints exactly. With noise and no
# amplitude, the gauge wave is the robust stability test.
_NOISE = [0.0, 1e-10]
TESTS: dict[str, dict[str, Any]] = {
    "gauge-wave": {"dt": 0.0055, "amplitude": [0, 0.01, 0.1, 0.5], "noise": _NOISE},
    "shifted-gauge-wave": {"dt": 0.008, "noise": _NOISE},
    "linear-wave": {"dt": 0.032},
    "gowdy-expanding": {"dt": 0.02},
    "gowdy-collapsing": {},
    "kasner": {"dt": 0.2},
}
_GAUGE_WAVE_ERRORS = {0: 1e-3, 0.01: 1e-3, 0.1: 1e-3, 0.5: 1e-2}


def testbeds(only: str | None = None, method: str | None = None) -> Iterator[str]:
    """Run one test or all, by one method or both: an hour and a half on one core."""
    yield header("Test", "Method", "Crossings", "L2 H early", "L2 H late", "L2 M late", "Error")
    for name in [only] if only else TESTS:
        for each in [method] if method else ["free", "discrete"]:
            yield from _rows(name, each)


def _rows(name: str, method: str) -> Iterator[str]:
    # The violation here is round-off or noise, which need not be solved for to six digits.
    settings = {"t_end": 1000, "tolerance": 0.05, "tensorboard_members": 0, "compile": "on"}
    run = study(f"{name}-{method}", name, method=method, **settings | TESTS[name])
    for member, status in enumerate(run.status):
        rows = np.isfinite(run.l2_h[member])
        l2_h, l2_m, error = (run.norms[key][member, rows] for key in ("l2_h", "l2_m", "error"))
        tenth = max(len(l2_h) // 10, 1)
        early, late = l2_h[:tenth].max(), l2_h[-tenth:].max()
        values = {key: column[member] for key, column in run.parameters.items()}
        details = [f"{key} {values[key]:g}" for key in ("amplitude", "noise") if values.get(key)]
        label = ", ".join([name, *details])
        if values.get("amplitude") == 0:
            label = "robust-stability" if values["noise"] else "flat space"
        crossings = f"{run.members['t_final'][member]:.0f}" + f", {status}" * (status != "finished")
        yield row(label, method, crossings, early, late, l2_m[-tenth:].max(), error[-1])
        if method == "discrete" and name == "shifted-gauge-wave":
            expect(run.members["t_final"][member] > 10, f"{label} lasts ten crossings")
        elif method == "discrete" and "wave" in name:
            expect(status == "finished", f"{label} survives")
            expect(late <= 2 * early, f"{label} shows no growth of H")
        if method == "discrete" and name == "gauge-wave":
            bound = _GAUGE_WAVE_ERRORS[values["amplitude"]]
            expect(error.max() < bound, f"{label} keeps its error under {bound}")
