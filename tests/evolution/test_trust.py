import numpy as np
import pytest
import torch

import torch_offshell as offshell


def wave(modes, shape):
    g = np.eye(3)[..., None, None, None] * np.ones(shape)
    g[1, 1] += 0.01 * np.sin(2 * np.pi * modes * np.arange(shape[0]) / shape[0])[:, None, None]
    return offshell.Slice(g, 0 * g)


@pytest.mark.parametrize(
    ("modes", "shape", "verdict"),
    [(0, (8, 8, 8), "well"), (1, (16, 4, 4), "well"), (5, (12, 4, 4), "poorly")],
)
def test_the_verdicts_of_check(cli, modes, shape, verdict):
    offshell.write_slice("a.npz", wave(modes, shape))
    assert f"{verdict} resolved" in cli("check", "a.npz")[1]


def test_a_coarse_run_is_trusted_only_at_first(cli):
    flags = ("--n", 12, "--A", 0.15, "--dt", 0.4, "--method", "projected", "--out", "run")
    assert "cannot be trusted" not in cli("run", *flags, "--t-end", 4)[1]
    assert offshell.load_run("run").members["t_trusted"][0] == 4
    assert "cannot be trusted" in cli("resume", "run", "--t-end", 16)[1]
    run = offshell.load_run("run")
    assert run.status == ("finished",) and 4 < run.members["t_trusted"][0] < 16


def test_a_blow_up_of_flat_spacetime_is_unstable():
    data = offshell.initial_data("shifted-gauge-wave")
    assert offshell.evolve(data, method="free", dt=0.02, t_end=15).status == ("unstable",)


@pytest.mark.parametrize(
    ("flags", "word"), [(("--box", 1e-3), "dt"), (("--rate", 1e4), "rate"), ((), None)]
)
def test_an_absurd_step_or_rate_is_warned_of(cli, flags, word):
    warned = cli("run", "--data", "gauge-wave", "--dt", 0.01, "--t-end", 1e-5, *flags)[2]
    assert word in warned if word else not warned


def last_error(data, **options):
    return float(offshell.evolve(data, **options).norms["error"][0, -1])


@pytest.mark.parametrize("method", ["discrete", "projected"])
def test_pushing_against_round_off_leaves_a_faint_wave_right_to_a_thousandth(method):
    data = offshell.initial_data("linear-wave")
    assert last_error(data, scheme="dop853", dt=0.1, t_end=3, tolerance=0.05, method=method) < 1e-11


@pytest.mark.parametrize(
    "settings",
    [
        {"data": "gauge-wave", "amplitude": 0.3, "n": [12, 1, 1], "dt": 0.025, "t_end": 0.5},
        {"data": "kasner", "dt": 0.1, "t_end": 1},
    ],
)
def test_the_error_bar_covers_the_true_error(settings):
    run = offshell.run(**settings, method="free", out="run")
    table = offshell.converge("run")
    (bar,) = table["error"][table["observable"] == "metric"]
    assert bar / 30 < run.norms["error"][0, -1] < 3 * bar
    assert (run.path / "convergence.png").exists()
    np.testing.assert_array_equal(offshell.converge("run")["error"], table["error"])


@pytest.mark.parametrize("method", ["free", "discrete", "projected"])
def test_the_harmonic_shift_keeps_the_noisy_shifted_wave(method):
    data = offshell.initial_data("shifted-gauge-wave", noise=1e-10)
    options = {"scheme": "dop853", "dt": 0.02, "tolerance": 0.05}
    assert last_error(data, method=method, shift="harmonic", t_end=1, **options) < 1e-5


def test_the_gamma_driver_starts_at_its_rate_and_is_damped():
    """g_xx = f(x) alone gives Γ̃^x = (2/3) f^(-5/3) f'."""
    data, x = wave(0, (16, 1, 1)), np.arange(16) * np.pi / 8
    f = 1 + 0.1 * np.sin(x)
    data.g[0, 0, 0, :, 0, 0] = data.g.new_tensor(f)
    shifted = offshell.Slice(data.g, data.K, beta=0 * data.beta + 0.01)
    beta = offshell.evolve(shifted, t_end=1e-5, method="free", shift="gamma-driver").final.beta
    rate = 0.5 * f ** (-5 / 3) * 0.1 * np.cos(x) - 0.01
    np.testing.assert_allclose((beta[0, 0].flatten() - 0.01) / 1e-5, rate, atol=1e-5)


def test_an_expansion_dilutes_the_numerical_violation_as_it_does_when_free():
    data = offshell.initial_data("gowdy-expanding")
    options = {"slicing": "sqrt(det_g)/(1+t)", "dt": 0.01, "t_end": 3, "tolerance": 0.05}
    free, corrected = (offshell.evolve(data, method=m, **options) for m in ("free", "projected"))
    assert corrected.norms["error"][0, -1] < 2 * free.norms["error"][0, -1]
    assert corrected.l2_h[0, -1] < free.l2_h[0, -1]


@pytest.mark.parametrize("method", ["discrete", "projected"])
def test_a_solved_member_leaves_an_unsolved_one_alone(method):
    wave = offshell.initial_data("dust-wave")

    def evolved(*factors):
        K = torch.cat([factor * wave.K for factor in factors])
        data = offshell.Slice(wave.g, K, matter=wave.matter, fields=wave.fields)
        return offshell.evolve(data, method=method, t_end=0.12)

    together, alone = evolved(1, 1.01), evolved(1.01)
    assert together.l2_h[0, -1] < 1e-5 < together.l2_h[1, -1]
    assert torch.equal(together.final.g[1], alone.final.g[0])
    assert torch.equal(together.final.fields["rho"][1], alone.final.fields["rho"][0])


def test_a_loose_tolerance_lets_no_violation_creep_up():
    data = offshell.initial_data("shifted-gauge-wave", n=(48, 1, 1), noise=1e-10)
    options = {"shift": "harmonic", "scheme": "dop853", "dt": 0.025, "tolerance": 0.05}
    result = offshell.evolve(data, method="projected", t_end=0.5, **options)
    assert result.l2_h[0, -1] < 0.9 * result.l2_h[0, 0]
