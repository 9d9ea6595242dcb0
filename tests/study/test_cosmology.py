from pathlib import Path

import h5py
import numpy as np
import pytest

import torch_offshell as offshell
from scripts.validation.kills import differences

STUDY = """
potential = "3 * (1 - exp(-sqrt(2/3) * phi))**2 / L^2"
slicing = "cosmic"
law = "efolds"
project = true
n = [16, 1, 1]
box = 0.4
dt = 0.25
t_end = 3
tolerance = 1e-4
until = "efolds > 2"

[parameters]
L = 1
dphi = "0.1:0.3:2"

[initial]
phi = "5.8 + dphi * cos(2*pi*x/Lx)"
trace_K = "-sqrt(3 * kappa * mean(energy))"

[observe]
lowest_phi = "min(phi)"
curvature = "lowest_phi - 100"
"""


@pytest.fixture(autouse=True)
def study_file(in_scratch_folder):
    Path("s.toml").write_text(STUDY)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "s.toml").write_text(STUDY)
    return offshell.run(folder / "s.toml", out=folder / "run")


def test_a_study_of_formulas_sweeps_ends_on_its_condition_and_repeats(cli):
    status, printed, _ = cli(*"run s.toml --set dphi=0.1,0.2,0.3 --snapshots 1 --out a".split())
    run = offshell.load_run("a")
    assert (status, "lowest_phi" in printed, run.status) == (0, True, ("finished",) * 3)
    assert run.parameters["dphi"].tolist() == [0.1, 0.2, 0.3]
    assert all("efolds > 2" in reason for reason in run.members["reason"])
    assert ((run.members["efolds"] > 2) & (run.members["efolds"] < 2.3)).all()
    assert run.norms["lowest_phi"][:, 0] == pytest.approx([5.7, 5.6, 5.5])
    with h5py.File("a/final.h5") as file:
        assert file["phi"].shape == file["phi_dot"].shape == (3, 16, 1, 1)
    final = offshell.read_slice("a/final.h5")
    assert offshell.measure(final, "mean_energy").tolist() == pytest.approx(
        run.members["mean_energy"]
    )
    assert offshell.check(final).l2_h.tolist() == pytest.approx(run.members["l2_h"], rel=1e-3)
    assert differences(Path("a"), offshell.run("a/study.toml").path) == []


def test_an_extended_study_with_matter_equals_one_asked_for_at_once(whole):
    piecewise = offshell.resume(offshell.run("s.toml", t_end=0.6).path, t_end=3)
    assert differences(piecewise.path, whole.path) == []


@pytest.mark.parametrize("L", [1e-6, 1e20])
def test_the_units_change_no_efolds(L, whole):
    scaled = offshell.run("s.toml", L=L, box=0.4 * L, dt=0.25 * L, t_end=3 * L)
    np.testing.assert_allclose(scaled.members["efolds"], whole.members["efolds"], atol=1e-9, rtol=0)


def test_own_parameters_come_from_tables_and_samples():
    Path("t.csv").write_text("label;DPHI\nlow;0,1\nhigh;0,25\n")
    table = offshell.run("s.toml", members="t.csv", t_end=0)
    assert table.parameters["dphi"].tolist() == [0.1, 0.25]
    again = offshell.run("s.toml", members=table.path / "members.csv", t_end=0)
    assert again.members["label"].tolist() == ["low", "high"]
    sample = offshell.run("s.toml", sobol=4, dphi="0:0.4", t_end=0).parameters["dphi"]
    assert sorted((sample * 10).astype(int)) == [0, 1, 2, 3]


def test_a_member_without_a_solution_says_why_and_ends_alone():
    initial = {"phi_dot": "push * sin(2*pi*x/Lx)"}
    run = offshell.run(
        "s.toml", initial=initial, parameters={"push": [0, 1]}, dphi=0.1, Lambda=[-9, 0], t_end=0.25
    )
    assert run.status == ("unsolved", "unsolved", "finished", "unsolved")
    assert "mean energy is negative" in run.members["reason"][0]
    assert "net momentum" in run.members["reason"][3]


def test_a_runs_last_slices_keep_their_own_parameters():
    first = offshell.run("s.toml", Lambda=[0, 1], dphi=0.1, t_end=0.25)
    again = offshell.run(data=first.path / "final.h5", t_end=0)
    assert again.parameters["Lambda"].tolist() == [0, 1]
    assert again.members["mean_energy"] == pytest.approx(first.members["mean_energy"])


def test_a_law_and_a_lapse_as_formulas_equal_the_same_functions():
    formulas = {"law_h": "-rate * (1 + t) * H", "law_m": "0.1 * laplacian(M)"}
    run = offshell.run(n=10, t_end=0.08, slicing="sqrt(det_g)/(1+t)", **formulas)
    wanted = offshell.evolve(
        offshell.initial_data(n=10),
        t_end=0.08,
        law=lambda H, M, at: (-0.4 * (1 + at.t) * H, 0.1 * at.divergence(at.gradient(M))),
        slicing=lambda at: at.det_g.sqrt() / (1 + at.t),
    )
    for name in ("l2_h", "l2_m"):
        np.testing.assert_allclose(run.norms[name], wanted.norms[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            ["--potential", "phy^2"],
            "▶phy^2\": the name 'phy' is not known here. Did you mean 'phi'",
        ),
        (["--potential", "log(phi - 5.8)"], "▶log"),
        (["--initial", "phi=1/x"], "initial.phi, at character 2"),
        (["--initial", "pih=1"], "Did you mean 'phi'"),
        (["--initial", "phi=energy"], "in a circle"),
        (["--initial", "rho=-1"], "rho is negative"),
        (["--initial", "rho=1", "--initial", "vx=1"], "as fast as light"),
        (["--initial", "rho=1", "--w", "2"], "w must lie"),
        (["--initial", "phi=random_field(-1)"], "power spectrum is negative"),
        (["--observe", "phi"], "Reduce it"),
        (["--observe", "l2_h=1"], "it is a column of norms.csv"),
        (["--observe", "dphi=1"], "another column"),
        (["--until", "efold > 1"], "Did you mean 'efolds'"),
        (["--until", "efolds"], "must be a condition"),
        (["--law-h", "-M"], "'M' is not known"),
        (["--slicing", "1 / t"], "not finite"),
        (["--slicing", "cosmik"], "Did you mean 'cosmic'"),
        (["--set", "dpi=1"], "Did you mean 'dphi'"),
        (["--set", "dphi"], "NAME=VALUES"),
        (["--set", "x=1"], "'x' is taken"),
        (["--scalars", "phi,phi"], "is taken"),
    ],
)
def test_a_mistaken_formula_gets_one_error_before_any_work(cli, flags, words):
    status, printed, errors = cli("run", "s.toml", *flags)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert words in errors
    assert not Path("runs").exists()


def test_the_columns_order_does_not_depend_on_pythons_hashes():
    potential = "V0 * exp(slope * phi) + 0 * amplitude"
    run = offshell.run("scalar-wave", potential=potential, t_end=0)
    assert list(run.parameters) == ["amplitude", "rate", "V0", "slope"]
