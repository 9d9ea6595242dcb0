"""Events and searches on problems from the literature."""

from collections.abc import Iterator

import torch_offshell as offshell

from .common import expect, folder_of, header, row, study


def turn_around() -> Iterator[str]:
    """The linear density contrast at which a sinusoidal peak in dust stops expanding.

    The data is the growing mode of a curvature ζ, with H = 1, as in Munoz and Bruni (2023).
    """
    zeta = "size * (cos(x) + cos(y) + cos(z))"
    initial = {"zeta": zeta}
    for a in "xyz":
        initial[f"g{a}{a}"] = f"1 + 2 * zeta - 0.8 * size * cos({a}) / h^2"
        initial[f"k{a}{a}"] = f"0.4 * size * cos({a}) / h"
    yield header("Points", "Linear contrast")
    for n in (12, 16):
        run = study(
            "turn-around", n=n, w=0, initial=initial | {"trace_K": "-3 * h"}, project="matter",
            parameters={"size": 1e-4, "h": 0.1}, method="free", slicing="geodesic", t_end=8000,
            accuracy=1e-4, until="at(trace_K, 0, 0, 0) > 0",
        )  # fmt: skip
        contrast = 1.2 * 1e-4 / 0.1**2 * (1 + 0.15 * run.events["t"][0]) ** (2 / 3)
        yield row(n, f"{contrast:.4f}")
    expect(abs(contrast - 1.06) < 0.02, "the peak turns around as a top hat does")


def inflation_threshold() -> Iterator[str]:
    """The amplitude at which inflation fails, against the field's mean."""
    found = offshell.search("inflation-threshold", out=folder_of("inflation-threshold"))
    yield header("Mean", "Amplitude", "Error", "Verdict")
    for mean, value, error, verdict in zip(
        *(found[key].tolist() for key in ("phi0", "threshold", "error", "verdict")), strict=True
    ):
        yield row(f"{mean:g}", f"{value:.3f}", error, verdict)
    expect(all(text.startswith("found") for text in found["verdict"]), "each threshold is found")
