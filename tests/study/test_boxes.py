"""The box as a parameter that sweeps."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import torch_offshell as offshell

WAVE = """
n = [12, 1, 1]
method = "free"
t_end = 0.4
{setting}
[parameters]
{parameters}
[initial]
phi = "1e-6 * cos(2 * pi * x / Lx)"
[observe]
wave = "1e6 * at(phi, 0)"
"""


def study(setting="", parameters=""):
    Path("wave.toml").write_text(WAVE.format(setting=setting, parameters=parameters))
    return "wave.toml"


@pytest.mark.parametrize(
    ("setting", "parameters", "flags"),
    [
        ("", "box = [4, 8]", {}),
        ('box = "4:8:2"', "", {}),
        ('box = ["L", 1, 1]', "L = [4, 8]", {}),
        ("box = 3", "", {"parameters": {"box": "4,8"}}),
        ("box = 3", "", {"box": "4:8:2"}),
        ("box = 3", "", {"members": "boxes.csv"}),
    ],
)
def test_each_member_has_the_frequency_of_its_own_box(setting, parameters, flags, caplog):
    Path("boxes.csv").write_text("box\n4\n8\n")
    run = offshell.run(study(setting, parameters), **flags)
    assert run.members["wave"] == pytest.approx(np.cos(0.8 * np.pi / np.array([4, 8])), abs=1e-6)
    assert not caplog.records


def test_a_sweep_is_stored_repeated_and_extended_with_each_members_box(cli):
    run = offshell.run(study(parameters="box = [4, 8]"), spectra="phi", snapshots=[0.2], out="a")
    alone = offshell.run(study("box = 8"), spectra="phi", snapshots=[0.2], t_end=0.6)
    assert np.array_equal(offshell.run("a/study.toml").norms["wave"], run.norms["wave"])
    assert np.array_equal(offshell.resume("a", t_end=0.6).norms["wave"][1], alone.norms["wave"][0])
    assert np.array_equal(
        offshell.load_run("a").histories["phi"][1], alone.histories["phi"][0], True
    )
    assert f"1,0.0,{np.pi / 4}," in Path("a/histories.csv").read_text()
    assert f" {8 / 12} " in Path("a/snapshots/t_0.2.xdmf").read_text()
    with h5py.File("a/final.h5") as file:
        assert file.attrs["box"].tolist() == [[4] * 3, [8] * 3]
    assert offshell.read_slice("a/final.h5", member=1).box == (8, 8, 8)
    assert offshell.run(data="a/final.h5", slice=1, t_end=0).settings["box"] == [8] * 3
    status, _, errors = cli("check", "a/final.h5")
    assert (status, "--member" in errors) == (2, True)


def test_a_parameter_that_formulas_call_box_stays_the_users(caplog):
    run = offshell.run(study(parameters="box = [4, 8]"), observe={"mine": "box"}, t_end=0)
    assert run.settings["box"] == [2 * np.pi] * 3
    assert "does not change the box" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"box": "L"}, "neither a length nor a parameter"),
        ({"box": "0:1:2"}, "side of the box"),
        ({"box": "1:2:2", "space": "slab"}, "only on a torus"),
    ],
)
def test_a_box_that_cannot_sweep_is_refused(flags, message):
    with pytest.raises(offshell.InputError, match=message):
        offshell.run(study(), **flags)
