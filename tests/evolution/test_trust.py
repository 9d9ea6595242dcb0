import numpy as np
import pytest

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


def test_a_coarse_run_is_not_trusted_to_its_end_and_a_fine_one_is(cli):
    flags = ("--n", 12, "--A", "1e-3,0.15", "--dt", 0.4, "--t-end", 16, "--method", "projected")
    status, said, _ = cli("run", *flags, "--out", "run")
    run = offshell.load_run("run")
    assert status == 0 and run.status == ("finished", "finished") and "trusted" in said
    assert run.members["t_trusted"][0] == 16 and 6 < run.members["t_trusted"][1] < 16


def test_a_blow_up_of_flat_spacetime_is_unstable():
    data = offshell.initial_data("shifted-gauge-wave")
    assert offshell.evolve(data, method="free", dt=0.02, t_end=15).status == ("unstable",)


@pytest.mark.parametrize(
    ("flags", "word"), [(("--box", 1e-3), "dt"), (("--rate", 1e4), "rate"), ((), None)]
)
def test_an_absurd_step_or_rate_is_warned_of(cli, flags, word):
    warned = cli("run", "--data", "gauge-wave", "--dt", 0.01, "--t-end", 0.01, *flags)[2]
    assert word in warned if word else not warned


def last_error(data, **options):
    return float(offshell.evolve(data, **options).norms["error"][0, -1])


@pytest.mark.parametrize("method", ["discrete", "projected"])
def test_round_off_does_not_drive_a_faint_wave(method):
    data = offshell.initial_data("linear-wave", n=(8, 1, 1))
    free, corrected = (last_error(data, method=m, dt=0.05, t_end=10) for m in ("free", method))
    assert corrected < 2 * free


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
