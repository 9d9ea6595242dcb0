"""Inputs that once gave a wrong number which looked right, each with the right value."""

import math

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import constraints_of

METHODS = ["free", "discrete", "projected"]
EXPANDING = "-sqrt(3 * energy)"


def assert_trusted(run):
    assert set(run.status) == {"finished"}
    assert (run.members["t_trusted"] == run.members["t_final"]).all()
    assert set(run.members["reason"]) == {""}


def test_a_capped_potential_is_de_sitter_space():
    initial = {"phi": 5, "trace_K": EXPANDING}
    run = offshell.run(potential="min(phi^2 / 2, 8)", n=1, dt=0.01, t_end=0.4, initial=initial)
    assert (run.members["mean_energy"][0], run.members["efolds"][0]) == pytest.approx((8, 0.653197))


def test_faint_walls_are_resolved():
    run = offshell.run(
        potential="(phi^2 - 1e-12)^2 * 1e12 * 25",
        initial={"phi": "1e-6 * sin(x)"},
        observe={"gradient": "1e12 * mean(gradient_energy)"},
        **{"method": "free", "n": "auto", "accuracy": 1e-5, "dt": 0.25, "t_end": 3},
    )
    assert run.members["gradient"][0] == pytest.approx(2.349112, rel=1e-5)
    assert_trusted(run)


def test_faint_walls_on_a_coarse_grid_are_not_trusted():
    settings = {"potential": "(phi^2 - 1e-12)^2 * 1e12 * 25", "initial": {"phi": "1e-6 * sin(x)"}}
    run = offshell.run(**settings, method="free", n=[8, 1, 1], dt=0.02, t_end=0.4)
    assert run.members["t_trusted"][0] < 0.4 and "the grid lacks" in run.members["reason"][0]


def test_a_faint_field_meets_the_accuracy():
    run = offshell.run(
        **{"scalars": "chi", "potential": "4 * chi^2", "initial": {"chi": "1e-9 * cos(x)"}},
        **{"method": "free", "n": [8, 1, 1], "accuracy": 1e-6, "dt": 2.5, "t_end": 50},
        observe={"amplitude": "2e9 * mean(chi * cos(x))"},
    )
    assert run.members["amplitude"][0] == pytest.approx(math.cos(150), abs=1e-6)
    assert_trusted(run)


def test_the_steps_error_is_estimated_and_its_advice_helps():
    settings = {
        "potential": "0",
        "n": [16, 1, 1],
        "box": math.pi / 5,
        "t_end": 0.4,
        "method": "free",
    }
    settings |= {
        "initial": {"phi": "1e-9 * cos(50 * x)"},
        "observe": {"a": "2e9 * mean(phi * cos(50 * x))"},
    }
    coarse, finer = offshell.run(**settings), offshell.run(**settings, dt=0.005)
    assert coarse.members["t_trusted"][0] == 0 and "Lower --dt" in coarse.members["reason"][0]
    assert_trusted(finer)
    error = np.abs(finer.norms["a"][0] - np.cos(50 * finer.t)).max()
    assert error / 3 < finer.norms["step_error"][0, -1] < 5 * error


RADIATION = {"w": 1 / 3, "n": 1, "t_end": 1, "initial": {"rho": "7500 * 1.0001", "trace_K": -150}}


def test_radiation_with_a_mistyped_density_is_right_under_every_method():
    run = offshell.run(**RADIATION, method=METHODS, accuracy=1e-6, dt=0.25)
    assert run.settings["law"] == "dilution"
    assert run.members["efolds"] == pytest.approx(2.3076, abs=5e-5)
    assert run.members["mean_K"] == pytest.approx(-1.4852, abs=1e-4)
    assert_trusted(run)


def test_a_violation_that_obeys_a_slow_law_is_not_trusted():
    run = offshell.run(**RADIATION, rate=0.4, accuracy=1e-7, dt=0.05)
    assert run.l2_h[0, -1] == pytest.approx(run.l2_h[0, 0] * math.exp(-0.4), rel=1e-3)
    assert run.members["t_trusted"][0] < 0.1 and "--law dilution" in run.members["reason"][0]


@pytest.mark.parametrize("method", ["paper", "discrete", "projected"])
@pytest.mark.parametrize("law", ["frozen", "decay", "dilution"])
def test_no_result_jumps_as_the_first_violation_falls_to_round_off(method, law):
    offsets = 10.0 ** np.arange(-3, -13, -1)
    run = offshell.run(
        **{"Lambda": 3, "law": law, "n": 1, "dt": 0.02, "t_end": 0.5, "method": method},
        parameters={"off": offsets},
        initial={"trace_K": "-3 * (1 + off)"},
    )
    factor = {"frozen": 1, "decay": math.exp(-0.2), "dilution": np.exp(-6 * run.members["efolds"])}[
        law
    ]
    np.testing.assert_allclose(run.l2_h[:, -1], run.l2_h[:, 0] * factor, rtol=3e-4, atol=3e-14)
    np.testing.assert_allclose(run.l2_h[:, 0], 12 * offsets, rtol=1e-3)
    slopes = (run.members["efolds"][:-3] - run.members["efolds"][-1]) / offsets[:-3]
    assert slopes == pytest.approx(slopes[1], rel=0.02)


@pytest.mark.parametrize("method", ["discrete", "projected"])
def test_a_faint_violation_follows_the_law_on_a_grid(method):
    sizes = [1e-3, 1e-6, 1e-9, 1e-11]
    data = offshell.initial_data("flat", n=(12, 1, 1), initial={"kyy": "e * cos(x)"}, e=sizes)
    result = offshell.evolve(data, t_end=0.4, method=method, law=offshell.decay(2))
    assert (result.l2_m[:, -1] / result.l2_m[:, 0]).tolist() == pytest.approx(
        [math.exp(-0.8)] * 4, rel=2e-4
    )


@pytest.mark.parametrize("n", [1, "auto"])
@pytest.mark.parametrize("method", METHODS)
def test_a_homogeneous_problem_knows_no_unit(method, n):
    def run(L, faint):
        return offshell.run(
            **{"scalars": ["phi", "chi"], "potential": "(phi^2 + 9 * chi^2) / (2 * L^2)", "n": n},
            **{"method": method, "accuracy": 1e-6, "t_end": 3 * L, "dt": L, "parameters": {"L": L}},
            initial={"phi": 2, "chi": 1e-6 * faint, "trace_K": "-1.001 * sqrt(3 * energy)"},
            observe={"spectator": f"mean(chi) / {faint}"},
        )

    usual, *others = run(1, 1), run(1e-6, 1e-12), run(1e6, 1e-12)
    for other in (usual, *others):
        assert_trusted(other)
        for name in ("efolds", "spectator", "relative_h"):
            assert other.members[name] == pytest.approx(usual.members[name], rel=1e-5)


def test_curvature_and_shear_survive_inflation():
    metric = "exp(0.02 * cos(x))"
    observe = {"frozen": "rms(ricci_scalar) * exp(2 * efolds)", "shear": "min(shear_squared)"}
    run = offshell.run(
        **{
            "Lambda": 3,
            "method": "free",
            "n": [16, 1, 1],
            "dt": 0.1,
            "t_end": 40,
            "observe": observe,
        },
        initial={"gyy": metric, "gzz": metric, "trace_K": -3},
    )
    assert run.norms["frozen"][0, 60:] == pytest.approx(0.026752, abs=1e-6)
    assert run.norms["shear"].min() >= 0


def test_a_contrast_is_seen_beside_a_large_cosmological_constant():
    matter, initial = offshell.Matter(Lambda=3), {"rho": "1e-20 * (1 + cos(x) / 2)"}
    data = offshell.initial_data("flat", n=(8, 1, 1), matter=matter, initial=initial)
    assert offshell.measure(data, "max(density_contrast)").item() == pytest.approx(0.5)


@pytest.mark.parametrize("box", [1e3, 1e5, 1e9])
def test_both_constraints_are_solved_beyond_the_horizon(box):
    initial = {"phi": "10 + 0.3 * cos(2*pi*x/Lx)", "trace_K": EXPANDING}
    run = offshell.run(
        potential="phi^2 / 2", project=True, n=[16, 1, 1], box=box, t_end=0, initial=initial
    )
    assert_trusted(run)
    assert max(run.members["relative_h"][0], run.members["relative_m"][0]) < 1e-9


def test_a_net_momentum_is_removed_as_the_reason_advises():
    spectrum = "random_field(exp(-k^2) / 100, {})"
    initial = {"phi": "1 + " + spectrum.format(0), "phi_dot": spectrum.format(1)}
    matter = offshell.Matter(potential="phi^2 / 2")
    data = offshell.initial_data("flat", n=(24, 24, 1), matter=matter, initial=initial)
    assert "--remove-momentum" in offshell.project(data).reason[0]
    solved = offshell.project(data, remove_momentum=True)
    assert solved.reason == ("",) and constraints_of(solved.slice).abs().max() < 1e-10
    assert torch.equal(solved.slice.fields["phi"], data.fields["phi"])


def test_a_vacuum_that_cannot_be_solved_says_so_and_goes_on():
    """No conformal factor makes this metric's curvature vanish, but a large one makes it small."""
    initial = {"gyy": "exp(a * sin(x))", "gzz": "1 / gyy"}
    run = offshell.run(
        initial=initial, parameters={"a": [0, 0.1]}, n=[16, 1, 1], project=True, t_end=0.04
    )
    assert run.status == ("finished",) * 2 and run.norms["relative_h"][1, 0] > 0.01
    assert ["not met" in reason for reason in run.members["reason"]] == [False, True]


def test_a_chosen_grid_meets_the_accuracy_from_a_smooth_start():
    settings = {"potential": "(0.05 * phi)^2 / 2", "project": True, "method": "projected"}
    settings |= {"initial": {"phi": "3 + 0.1 * (cos(x) + cos(y))"}, "t_end": 2 * math.pi}
    chosen = offshell.run(**settings, n="auto", accuracy=1e-6)
    fine = offshell.run(**settings, n=[32, 32, 1], accuracy=1e-8, dt=math.pi)
    found, wanted = (
        offshell.read_slice(r.path / "final.h5").resample((32, 32, 1)).g for r in (chosen, fine)
    )
    assert_trusted(chosen)
    assert (found - wanted).abs().max() < 1e-6 * (wanted - wanted.mean((3, 4), True)).abs().max()


def test_noise_in_dust_is_no_shell_crossing():
    run = offshell.run(method="free", noise=1e-7, n=[32, 1, 1], initial={"rho": 3, "trace_K": -3})
    assert (run.status, run.members["efolds"][0]) == (("finished",), pytest.approx(1.96296))
