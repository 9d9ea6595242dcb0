"""Studies from the literature, each against an ordinary differential equation solved by SciPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .common import expect, header, row, study

_ACCURACY = 1e-8


class Case(NamedTuple):
    """A study, and the universe that it should be, with κ = 1.

    `mode(a, H, fields, q)` is the second derivative of a linear perturbation q = (value, rate).
    """

    settings: dict[str, Any]
    V: Callable[..., float] = lambda: 0.0
    fields: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()
    rho: float = 0.0
    shear: float = 0.0
    sign: int = 1
    mode: Callable[..., float] | None = None
    start: tuple[float, float] = (1.0, 0.0)


def _reference(case: Case, t: np.ndarray) -> dict[str, np.ndarray]:
    count, w, Lambda = len(case.fields), case.settings.get("w", 0), case.settings.get("Lambda", 0)

    def slopes(_: float, y: np.ndarray) -> list[float]:
        a, fields, rates = np.exp(y[0]), y[1 : 1 + count], y[1 + count : 1 + 2 * count]
        energy = rates @ rates / 2 + case.V(*fields) + case.rho * a ** (-3 - 3 * w) + Lambda
        H = case.sign * np.sqrt((energy + case.shear / (2 * a**6)) / 3)
        force = [np.imag(case.V(*(fields + 1e-60j * unit))) / 1e-60 for unit in np.eye(count)]
        mode = case.mode(a, H, fields, y[-2:]) if case.mode else 0.0
        return [H, *rates, *(-3 * H * rates - force), y[-1], mode]

    first = [0, *case.fields, *(case.rates or [0] * count), *case.start]
    y = solve_ivp(slopes, (0, t[-1]), first, "DOP853", t, rtol=1e-12, atol=1e-24).y
    return {"efolds": y[0], "field": y[count], "mode": y[-2]}


def _homogeneous(potential: str, t_end: float, initial: dict[str, Any], **others: Any) -> dict:
    last = others.get("scalars", ["phi"])[-1]
    own = {"potential": potential, "n": 1, "t_end": t_end, "initial": initial}
    return own | {"observe": {"field": f"mean({last})"}, "project": True} | others


def _wave(t_end: float, initial: dict[str, Any], mode: str, **others: Any) -> dict:
    own = {"n": [12, 1, 1], "t_end": t_end, "observe": {"mode": mode}}
    return own | {"initial": {"trace_K": "-sqrt(3 * mean(energy))"} | initial} | others


CASES = {
    "Bianchi I with dust and Λ (Heckmann and Schücking; Wald)": Case(
        {"n": 1, "t_end": 5, "Lambda": 1, "project": True}
        | {"initial": {"rho": 2, "kxx": 1, "kyy": -1}},
        rho=2,
        shear=2,
    ),
    "The scaling attractor in radiation (Copeland, Liddle and Wands)": Case(
        _homogeneous("exp(-4 * phi)", 200, {"phi": 0.5, "rho": 3}, w=1 / 3),
        lambda phi: np.exp(-4 * phi),
        (0.5,),
        rho=3,
    ),
    "Axion misalignment (Turner)": Case(
        _homogeneous("1e-18 * (1 - cos(1e9 * phi))", 30, {"phi": 2.5e-9, "rho": 30}, w=1 / 3),
        lambda phi: 1e-18 * (1 - np.cos(1e9 * phi)),
        (2.5e-9,),
        rho=30,
    ),
    "Double inflation (Polarski and Starobinsky)": Case(
        _homogeneous("(phi^2 + 25 * chi^2) / 2", 12, {"phi": 8, "chi": 5}, scalars=["chi", "phi"]),
        lambda chi, phi: (phi**2 + 25 * chi**2) / 2,
        (5, 8),
    ),
    "A step in the potential (Adams, Cresswell and Easther)": Case(
        _homogeneous("phi^2 / 2 * (1 + 0.05 * tanh((phi - 9) / 0.02))", 4, {"phi": 10}),
        lambda phi: phi**2 / 2 * (1 + 0.05 * np.tanh((phi - 9) / 0.02)),
        (10,),
    ),
    "Ekpyrotic contraction (Khoury, Ovrut, Steinhardt and Turok)": Case(
        _homogeneous("-exp(-5 * phi)", 0.2, {"phi": 0, "phi_dot": -1.6, "trace_K": 1}),
        lambda phi: -np.exp(-5 * phi),
        (0,),
        (-1.6,),
        sign=-1,
    ),
    "A gravitational wave in radiation (Weinberg)": Case(
        _wave(
            20,
            {"rho": 3, "gyy": "exp(1e-6 * cos(x))", "gzz": "1 / gyy"},
            "2e6 * mean(log(gyy / gzz) / 2 * cos(x))",
            w=1 / 3,
        ),
        rho=3,
        mode=lambda a, H, _, q: -3 * H * q[1] - q[0] / a**2,
    ),
    "The growth of dust in ΛCDM (Heath)": Case(
        _wave(
            4,
            {"rho": "3 * (1 + 1e-7 * cos(x))", "gyy": "1 + 3e-7 * cos(x)", "gzz": "gyy"},
            "2e7 * mean(density_contrast * cos(x))",
            Lambda=1,
        ),
        rho=3,
        mode=lambda a, H, _, q: -2 * H * q[1] + 1.5 * q[0] / a**3,
    ),
    "Parametric resonance in λφ⁴ (Greene, Kofman, Linde and Starobinsky)": Case(
        _wave(
            60,
            {"phi": 0.5, "chi": "1e-12 * cos(x / 10)"},
            "2e12 * mean(chi * cos(x / 10))",
            potential="phi^4 / 4 + phi^2 * chi^2",
            scalars=["phi", "chi"],
            box=20 * np.pi,
        ),
        lambda phi: phi**4 / 4,
        (0.5,),
        mode=lambda a, H, phi, q: -3 * H * q[1] - (0.01 / a**2 + 2 * phi[0] ** 2) * q[0],
    ),
    "Tachyonic preheating (Felder and others)": Case(
        _wave(
            6,
            {"phi": "1e-12 * cos(x)"},
            "2e12 * mean(phi * cos(x))",
            potential="100 * (phi^2 - 0.01)^2",
        ),
        lambda: 0.01,
        mode=lambda a, H, _, q: -3 * H * q[1] - (1 / a**2 - 4) * q[0],
    ),
}


def literature() -> Iterator[str]:
    """Run each with the default method and law, and an accuracy of 1e-8."""
    yield header("Study", "Largest relative error", "Reason")
    for index, (title, case) in enumerate(CASES.items()):
        run = study(f"literature-{index}", **case.settings, accuracy=_ACCURACY)
        wanted = _reference(case, run.t)
        errors = (
            np.abs(run.norms[name][0] - values).max() / np.abs(values).max()
            for name, values in wanted.items()
            if name in run.norms
        )
        yield row(title, error := float(np.max([*errors])), reason := run.members["reason"][0])
        expect(error < 1e-6 and not reason, f"{title} is right to 1e-6, with no caveat")
