"""Events, dense output and probes, against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torch_offshell as offshell
from tests.support import fitted_order

DUST = {"n": 1, "initial": {"rho": "3", "trace_K": "-3"}, "method": "free", "compile": "off"}


def time_of(efolds):
    """In Einstein-de Sitter space, a = (1 + 3 t / 2)^(2/3)."""
    return (np.exp(1.5 * efolds) - 1) / 1.5


@pytest.mark.parametrize(
    ("scheme", "steps", "order"), [("rk4", (0.04, 0.02, 0.01), 4), ("dop853", (0.4, 0.3, 0.2), 8)]
)
def test_event_times_converge_at_the_order_of_the_scheme(scheme, steps, order):
    levels = np.linspace(0.3, 0.5, 5)
    data = offshell.read_slice(offshell.run(**DUST, t_end=0).path / "final.h5")
    events = {str(level): f"efolds > {level}" for level in levels}
    results = (
        offshell.evolve(data, t_end=1.2, dt=dt, scheme=scheme, method="free", events=events)
        for dt in steps
    )
    errors = [np.abs(result.events["t"] - time_of(levels)).max() for result in results]
    assert order - 1.5 < fitted_order(steps, errors) < order + 1
    assert errors[-1] < 1e-7


def test_until_ends_each_member_at_its_event_and_the_rows_keep_their_times():
    levels = np.array([-1, 0.31, 0.72, 9])
    run = offshell.run(
        **DUST, parameters={"level": levels}, until="efolds > level", t_end=2, dt=0.125,
        events={"=early": "mean(rho) < 2 and t > 0", "late": "t > 0.41"}, accuracy=1e-9,
    )  # fmt: skip
    loaded = offshell.load_run(run.path)
    assert run.members["t_final"] == pytest.approx([0, *time_of(levels[1:3]), 2], abs=1e-8)
    assert (loaded.members["efolds"][:3] > levels[:3]).all()
    assert loaded.t.tolist() == np.linspace(0, 2, 17).tolist()
    rows = list(zip(loaded.events["member"].tolist(), loaded.events["event"], strict=True))
    assert rows[:3] == [(0, "until"), (1, "=early"), (1, "until")]
    assert rows[3:] == [(2, "=early"), (2, "late"), (2, "until"), (3, "=early"), (3, "late")]
    assert loaded.events["mean_energy"][loaded.events["event"] == "=early"] == pytest.approx(2)
    assert "'=early" in (run.path / "events.csv").read_text()


@pytest.mark.parametrize("method", ["free", "discrete", "projected"])
def test_reports_do_not_end_steps(method):
    settings = DUST | {"method": method, "accuracy": 1e-6, "t_end": 1}
    settings["initial"] = {"rho": "3.003", "trace_K": "-3"}
    many, few = (offshell.run(**settings, dt=dt, rate=0.4) for dt in (0.025, 0.25))
    assert len(np.unique(many.norms["step_error"])) < 15
    if method != "projected":  # Off the constraint surface its fields depend on the step.
        assert many.norms["efolds"][0, ::10] == pytest.approx(few.norms["efolds"][0], abs=1e-7)
    if method != "free":
        assert many.l2_h[0] == pytest.approx(0.006 * np.exp(-0.4 * many.t), rel=1e-4)


def test_a_member_that_ends_at_an_event_does_not_depend_on_its_batch():
    settings = DUST | {"until": "efolds > level", "t_end": 2, "accuracy": 1e-7}
    alone, among = (offshell.run(**settings, parameters={"level": v}) for v in (0.5, [0.2, 0.5]))
    assert alone.members["t_final"][0] == among.members["t_final"][1]


def test_probes_and_the_geometry_in_initial_formulas():
    initial = {"gxx": "exp(0.1 * sin(y))", "rho": "(6 + ricci_scalar) / 2", "trace_K": "-3"}
    observe = {"probe": "at(log(gxx), 1, place, 2)", "plain": "coordinate_mean(log(gxx))"}
    run = offshell.run(
        n=[1, 24, 1], initial=initial, observe=observe, t_end=0, parameters={"place": [0.3, 7]}
    )
    assert run.members["probe"] == pytest.approx(0.1 * np.sin([0.3, 7]), abs=1e-12)
    assert np.abs([run.members["plain"], run.members["l2_h"]]).max() < 1e-11


def test_a_formula_for_the_shift_carries_a_field_along():
    run = offshell.run(
        n=[16, 1, 1], initial={"phi": "1e-6 * cos(x)"}, shift="max(t, 0), 0, 0", method="free",
        t_end=1, observe={"off": "max(abs(1e6 * phi - cos(t) * cos(x + t^2 / 2)))"},
    )  # fmt: skip
    assert run.norms["off"].max() < 1e-6


def test_random_waves_are_transverse_and_freeze_in_de_sitter_space():
    """From rest, a mode with k = H = 1 is η cos(1 - η) + sin(1 - η), where η = exp(-t)."""
    wave = {
        f"g{a}{b}": f"{int(a == b)} + 1e-7 * random_wave_{a}{b}(k < 1.1)"
        for a, b in ("xx", "xy", "xz", "yy", "yz", "zz")
    }
    observe = {"h": "std(gxy) * exp(-2 * t)", "waves": "gw_energy", "shear": "mean(shear_squared)"}
    run = offshell.run(
        n=6, filter=1, Lambda=3, initial=wave | {"trace_K": -3}, observe=observe, method="free",
        t_end=6, dt=0.5, accuracy=1e-7,
    )  # fmt: skip

    eta = np.exp(-run.t)
    exact = eta * np.cos(1 - eta) + np.sin(1 - eta)
    assert run.norms["h"][0] / run.norms["h"][0, 0] == pytest.approx(exact, rel=1e-5)
    assert run.norms["waves"][0, 1:5] == pytest.approx(run.norms["shear"][0, 1:5], rel=1e-5)
    assert run.l2_h.max() < 1e-11


def test_the_curvature_perturbation_follows_mukhanov_and_sasaki_in_any_slicing():
    m, size, k = 0.2, 1e-5, 3.0

    def slopes(t, y):
        """The background, and Q with the mass term of the flat gauge."""
        N, phi, rate, Q, Q_rate = y
        H = np.sqrt((rate**2 + (m * phi) ** 2) / 6)
        mass = m**2 + 3 * rate**2 - rate**4 / (2 * H**2) + 2 * rate * m**2 * phi / H
        return [
            H,
            rate,
            -3 * H * rate - m**2 * phi,
            Q_rate,
            -3 * H * Q_rate - (k**2 * np.exp(-2 * N) + mass) * Q,
        ]

    # On a flat slice without shear, both constraints hold if δρ = -3 H φ' δφ.
    phi, rate = 12.0, -0.16
    H = np.sqrt((rate**2 + (m * phi) ** 2) / 6)
    initial = {
        "Q": f"{size} * cos({k} * x)",
        "phi": f"{phi} + Q",
        "phi_dot": f"{rate} + ({-3 * H * rate} - {m**2 * phi}) * Q / {rate}",
        "trace_K": "-sqrt(3 * energy)",
    }
    # In the flat gauge the lapse is 1 + φ' Q / (2 H), and ψ' = 0 there fixes Q'.
    first = [0, phi, rate, 1, (-3 * H * rate - m**2 * phi) / rate + rate**2 / (2 * H)]
    for slicing in ("geodesic", "cosmic"):
        run = offshell.run(
            potential=f"({m} * phi)^2 / 2", initial=initial, n=[8, 1, 1], box=2 * np.pi / k,
            slicing=slicing, method="free", t_end=8, dt=1, accuracy=1e-8,
            observe={"zeta": f"2e5 * coordinate_mean(curvature_perturbation * cos({k} * x))"},
        )  # fmt: skip
        y = solve_ivp(slopes, (0, 8), first, "DOP853", run.t, rtol=1e-12, atol=1e-14).y
        _, field, speed, Q, Q_rate = y
        hubble = np.sqrt((speed**2 + (m * field) ** 2) / 6)
        density = speed * (Q_rate - speed**2 * Q / (2 * hubble)) + m**2 * field * Q
        assert run.norms["zeta"][0] == pytest.approx(density / (3 * speed**2), rel=1e-6)
        assert run.norms["zeta"][0, -1] == pytest.approx(run.norms["zeta"][0, -2], rel=1e-4)


def test_a_margin_that_jumps_is_located_too():
    events = {"smooth": "t > 0.3", "jump": "floor(t / 0.7) > 0"}
    result = offshell.evolve(offshell.initial_data("kasner"), t_end=1, dt=0.04, events=events)
    assert result.events["t"][0] == pytest.approx(0.3, abs=1e-12)
    assert 0 <= result.events["t"][1] - 0.7 < 0.04 * result.norms["step_error"].max()


def test_the_summary_shows_the_values_at_until(cli):
    command = "run --data kasner --t-end 1 --dt 0.5 --observe clock=1000*t --until t>0.625"
    assert " 625 " in cli(*command.split())[1]
