"""The field's standard tests, free against discrete."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .common import expect, header, row, study

# Without noise the one-dimensional gauge waves satisfy the constraints exactly.
_NOISE = [0.0, 1e-10]
TESTS: dict[str, dict[str, Any]] = {
    "gauge-wave": {"dt": 0.007, "noise": _NOISE},
    "shifted-gauge-wave": {"dt": 0.008, "noise": _NOISE},
    "robust-stability": {},
    "linear-wave": {"dt": 0.025},
    "gowdy-expanding": {"dt": 0.0125},
    "gowdy-collapsing": {},
    "kasner": {"dt": 0.1},
    "gauge-wave-xy": {"direction": "xy", "n": "24,24,1", "amplitude": 0.1, "t_end": 100},
    "linear-wave-xy": {"direction": "xy", "t_end": 100},
}
_GAUGE_WAVE_ERRORS = {0.01: 1e-3, 0.1: 1e-3, 0.5: 1e-2}


def testbeds(*names: str) -> Iterator[str]:
    """Run the tests that are named, or all: about three hours on one core."""
    yield header("Test", "Method", "Crossings", "L2 H early", "L2 H late", "L2 M late", "Error")
    for name in names or TESTS:
        # The violation here is round-off or noise, which need not be solved for to six digits.
        settings = {"t_end": 1000, "tolerance": 0.01, "tensorboard_members": 0} | TESTS[name]
        run = study(name, name.removesuffix("-xy"), **settings)
        for member, method in enumerate(run.members["method"]):
            rows = np.isfinite(run.l2_h[member])
            l2_h, l2_m, error = (run.norms[key][member, rows] for key in ("l2_h", "l2_m", "error"))
            tenth = max(len(l2_h) // 10, 1)
            early, late = l2_h[:tenth].max(), l2_h[-tenth:].max()
            values = {key: column[member] for key, column in run.parameters.items()}
            details = [
                f"{key} {values[key]:g}" for key in ("amplitude", "noise") if values.get(key)
            ]
            label, status = ", ".join([name, *details]), run.status[member]
            crossings = f"{run.members['t_final'][member]:.0f}" + f", {status}" * (
                status != "finished"
            )
            yield row(label, method, crossings, early, late, l2_m[-tenth:].max(), error[-1])
            if method == "discrete" and not name.startswith(("gowdy", "kasner")):
                expect(status == "finished", f"{label} survives")
                expect(late <= 2 * early, f"{label} shows no growth of H")
            if method == "discrete" and name == "gauge-wave":
                bound = _GAUGE_WAVE_ERRORS[values["amplitude"]]
                expect(error.max() < bound, f"{label} keeps its error under {bound}")
