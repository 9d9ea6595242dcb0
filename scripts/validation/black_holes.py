"""The shell and the ball: a hole that is kicked, fed and rung, and dust that falls."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import torch_offshell as offshell

from .common import expect, folder_of, header, row, study

_RINGING = 0.110455 - 0.104896j
"""M ω of the lowest spherical mode of a scalar field, by perturbation theory."""


def _infall(amplitude: float) -> dict[str, Any]:
    """A scalar pulse at r = 6 on a hole of mass 1. It solves both constraints."""
    initial = {
        "m": "pi^1.5 * pulse^2 * (1 + erf(sqrt(2) * (r - 6))) / sqrt(2)",
        "gxx": "1 / (r / (r + 2) - 2 * m / r)",
        "kxx": "kxx * gxx / (1 + 2 / r)",
        "phi_dot": "pulse * exp(-(r - 6)^2) / r",
    }
    own = {"data": "black-hole", "kappa": 8 * np.pi, "parameters": {"pulse": amplitude}}
    return own | {"initial": initial, "potential": "0"}


def kicked_hole() -> Iterator[str]:
    """The error of the horizon's mass at t = 50 M, after the lapse was raised by a tenth."""
    methods = ["free", "discrete", "projected"]
    kick = {"data": "black-hole", "initial": {"alpha": "alpha * (1 + 0.1 * exp(-(r - 5)^2))"}}
    yield header("Nodes", *methods)
    for n in (16, 24, 32, 48):
        run = study("kick", n=n, method=methods, scheme="dop853", t_end=50, dt=5, **kick)
        errors = np.abs(run.members["horizon_mass"] - 1)
        yield row(n, *errors.tolist())
    expect(errors[1:].max() < 1e-6, "a kicked hole keeps its mass")


def lasting_hole() -> Iterator[str]:
    """A hole on 16 nodes, for 10,000 M."""
    run = study(
        "lasting", data="black-hole", n=16, method="projected", tolerance=1e-3, t_end=1e4, dt=250
    )
    error = float(np.abs(run.norms["horizon_mass"] - 1).max())
    yield f"It ends {run.status[0]}, and its mass is at most {error:.1e} off."
    expect(run.status[0] == "finished" and error < 1e-5, "a hole stays put")


def infall() -> Iterator[str]:
    """The horizon's mass at t = 100."""
    yield header("Nodes", "Mass")
    for n in (32, 48):
        run = study(
            "infall", method="projected", tolerance=1e-4, n=n, t_end=100, dt=5, **_infall(0.1)
        )
        yield row(n, f"{(mass := run.members['horizon_mass'][0]):.7f}")
    expect(abs(mass - 1.04895) < 2e-5, "the hole gains the pulse's mass")


def ringdown() -> Iterator[str]:
    """The frequency at r = 3 after a weak pulse, which is wide enough for the outer nodes."""
    pulse = {"phi_dot": "1e-5 * exp(-(r - 6)^2 / 25) / r"}
    run = study(
        "ringdown", data="black-hole", extent=[1.8, 64], n=64, initial=pulse, potential="0",
        method="projected", tolerance=1e-2, t_end=100, dt=1, observe={"field": "1e5 * at(phi, 3)"},
    )  # fmt: skip
    t, field = run.t[run.t >= 30], run.norms["field"][0, run.t >= 30]

    def misfit(omega: np.ndarray) -> np.ndarray:
        wave = np.exp(-1j * complex(*omega) * (t - 30))
        basis = np.stack([wave.real, wave.imag, *((30 / t) ** p for p in (3, 4, 5))], axis=1)
        return (basis @ np.linalg.lstsq(basis, field)[0] - field) / np.abs(field).max()

    omega = complex(*least_squares(misfit, [0.12, -0.09], xtol=1e-12, gtol=1e-15).x)
    yield f"M ω = {omega:.4f}, which is {abs(omega / _RINGING - 1):.2%} off."
    expect(abs(omega / _RINGING - 1) < 5e-3, "the ringing matches perturbation theory")


def dust_ball() -> Iterator[str]:
    """Marginally bound dust, R = r (1 + 3 H(r) t / 2)^(2/3), until its centre is 7 times denser."""
    initial = {
        "h": "-1 - 0.2 * exp(-r^2)",
        "kxx": "-h - 0.4 * r^2 * exp(-r^2)",
        "kyy": "-h",
        "kzz": "-h",
    }
    exact = "(1 - 1.5 * (1 + 0.2 * exp(-r^2)) * t)^(2/3)"
    yield header("Nodes", "Largest relative error of R")
    for n in (16, 24, 32):
        run = study(
            "dust-ball", space="ball", extent=6, stretch=2, n=n, slicing="geodesic", w=0,
            project="matter", initial=initial, t_end=0.35, dt=0.05, accuracy=1e-10,
            observe={"off": f"max(abs(areal_radius / (r * {exact}) - 1))"},
        )  # fmt: skip
        yield row(n, error := float(run.norms["off"].max()))
    expect(error < 1e-8, "dust follows Lemaître, Tolman and Bondi")


def _found(name: str, bundled: str, **settings: Any) -> dict[str, Any]:
    return offshell.search(bundled, out=folder_of(name, bundled, settings), **settings)


def primordial(method: str = "free", widths: str = "100,1000") -> Iterator[str]:
    """The threshold of ζ = μ exp(-r² / r_m²) in radiation."""
    yield header("Method", "r_m", "Threshold", "Error", "Verdict")
    for r_m in map(float, widths.split(",")):
        own = {"r_m": r_m, "extent": 12 * r_m, "t_end": 100 * r_m**2}
        question = {"over": "mu=0.78:0.81", "width": 5e-4, "method": method}
        found = _found("primordial", "primordial-black-holes", **own, **question)
        value, error = found["threshold"][0], float(found["error"][0])
        yield row(method, f"{r_m:g}", f"{value:.5f}", error, found["verdict"][0])
        expect(abs(value - 0.7958) < error < 1e-3, "radiation's threshold is 0.7958")


def ball_defaults() -> Iterator[str]:
    """Which members next to both thresholds disperse (0), collapse (1) or fail first (?)."""

    def outcomes(bundled: str, **settings: Any) -> tuple[str, int]:
        run = study("ball-defaults", bundled, **settings)
        signs = np.where(run.members["horizon_mass"] > 0, "1", "0")
        text = "".join(np.where(run.members["status"] == "finished", signs, "?"))
        return f"`{text}`", text.count("?")

    radiation = {"mu": "0.7885:0.8025:8", "n": 24}
    yield header("Method", "Stretch", "Radiation on 24 nodes", "Scalar on 48")
    failures = {}
    for method, stretch in [*(("free", s) for s in (4, 5, 6, 7, 8)), ("projected", 6)]:
        own = {"method": method, "stretch": stretch}
        texts, counts = zip(
            outcomes("primordial-black-holes", **radiation, **own),
            outcomes("critical-collapse", height="0.3030:0.3037:8", **own),
            strict=True,
        )
        failures[method, stretch] = sum(counts)
        yield row(f"`{method}`", stretch, *texts)
    expect(failures["free", 6] == min(failures.values()), "the ball's defaults fail least")


def against_w() -> Iterator[str]:
    """The threshold against the fluid's stiffness, for a profile 10 Hubble radii wide."""
    own = {"w": "0.1:0.5:5", "r_m": 10, "extent": 120, "t_end": 1e5}
    found = _found("against-w", "primordial-black-holes", over="mu=0.35:0.99", width=2e-3, **own)
    yield header("w", "Threshold", "Error", "Verdict")
    for w, value, error, verdict in zip(
        *(found[k].tolist() for k in ("w", "threshold", "error", "verdict")), strict=True
    ):
        yield row(f"{w:.1f}", f"{value:.4f}", error, verdict)
    expect((np.diff(found["threshold"]) > 0).all(), "a stiffer fluid needs a stronger lump")


def choptuik() -> Iterator[str]:
    """The scalar's threshold, and the exponent of the largest curvature below it.

    That curvature wiggles about its power law, with the period of a factor 100 in the distance from
    the threshold. The slope between two distances that differ by this factor is free of the wiggle.
    """
    found = _found("choptuik", "critical-collapse", over="height=0.3032:0.3035", width=5e-6)
    value, error = found["threshold"][0], found["error"][0]
    yield f"On 48 nodes the threshold is {value:.7f} ± {error:.0e}: {found['verdict'][0]}."
    expect(abs(value - 0.30335) < 5e-6, "the scalar's threshold is 0.30335")
    fine = {"n": 96, "stretch": 7}
    found = _found("fine", "critical-collapse", over="height=0.30334:0.30336", width=5e-7, **fine)
    value, error = found["threshold"][0], found["error"][0]
    yield f"On 96 it is {value:.8f} ± {error:.0e}: {found['verdict'][0]}."
    distances = np.geomspace(2e-2, 2e-6, 17)
    run = study(
        "scaling", "critical-collapse", height=(value - distances).tolist(), dt=0.005,
        observe={"curvature": "at(phi_dot, 0)^2"}, **fine,
    )  # fmt: skip
    logs = np.log(np.nanmax(run.norms["curvature"], axis=1))
    line, slopes = np.polyfit(np.log(distances), logs, 1)[0], (logs[8:] - logs[:-8]) / np.log(100)
    yield f"A line through all distances gives the exponent {-line / 2:.3f}. Single periods give:\n"
    yield row("From", *(f"{each:.0e}" for each in distances[:9]))
    yield row("Exponent", *(f"{each / 2:.3f}" for each in slopes))
    expect(abs(slopes[-3:].mean() / 2 - 0.374) < 0.02, "the exponent nears Choptuik's")
