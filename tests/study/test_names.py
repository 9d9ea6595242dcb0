"""A user's name means the user's thing, or draws a message that names both meanings."""

from pathlib import Path

import pytest
import torch

import torch_offshell as offshell
from torch_offshell.io.slices.names import _OTHERS
from torch_offshell.names import TABLE, names
from torch_offshell.study.settings.values import PARAMETERS

SMALL = 'n = [8, 1, 1]\nt_end = 0\nmethod = "free"\n'


def outcome(cli, text, *flags):
    Path("s.toml").write_text(SMALL + text)
    status, _, errors = cli("run", "s.toml", "--out", "run", *flags)
    return status, errors


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (
            'potential = "Lambda^4 * cos(phi)"\n[parameters]\nLambda = 0.7',
            0,
            "cosmological constant",
        ),
        ('Lambda = 1\npotential = "Lambda * phi"', 0, "cosmological constant"),
        ('[parameters]\nnoise = 0.01\n[initial]\nphi = "noise * cos(x)"', 0, "put on every field"),
        ('[parameters]\nw = 0.5\n[initial]\nphi = "cos(x) / w"', 2, "p / ρ of a perfect fluid"),
        ('[parameters]\nrate = 2\n[initial]\nphi = "rate"', 0, "at which the constraints decay"),
        ('[parameters]\nalpha = 2\n[initial]\nphi = "alpha"', 2, "because it is the lapse"),
        (
            '[initial]\nphi = "cos(x)"\n[observe]\nphi = "mean(phi)"\nspread = "std(phi)"',
            0,
            "one number",
        ),
        ('[initial]\nphi = "H"\nH = 2\n[observe]\nh = "mean(H)"', 0, "Hamiltonian constraint"),
        ('law_m = "-M"\n[parameters]\nM = 2\n[initial]\nphi = "M"', 0, "momentum constraint"),
        (
            '[parameters]\nk = 2\n[initial]\nphi = "cos(k * x) + random_field(exp(-k^4))"',
            0,
            "wave number",
        ),
        ('[parameters]\nefolds = 2\n[initial]\nphi = "efolds"', 0, "column of norms.csv"),
        ('[observe]\npi = "l2_h"\ntwice = "2 * pi"', 0, "the number π"),
        ('[parameters]\nm = 2\n[initial]\nphi = "m"\nm = 3', 2, "because it is a parameter"),
        ("[parameters]\nspare = 2", 0, "Nothing uses the parameter spare"),
        ('data = "flat"\n[parameters]\nrho = 2', 0, "put it in [initial]"),
        ("[parameters]\nA = 0.01\ndt = 0.001", 0, "dt is a setting, but it stands in [parameters]"),
        ('[parameters]\nslicing = "harmonic"', 2, "slicing is a setting"),
        ("[initial]\nphi = 1\ndt = 0.001", 2, "dt is a setting, but it stands in [initial]"),
        ("[initial]\nphi = 1\nproject = true", 2, "project is a setting"),
        ('[observe]\nh = "l2_h"\ndt = 0.001', 0, "dt is a setting, but it stands in [observe]"),
        ('[observe]\nslicing = "harmonic"', 2, "slicing is a setting"),
        ("phi = 1", 2, "Put it in [initial]"),
    ],
)
def test_a_clash_or_a_misplaced_entry_draws_one_message(cli, text, status, words):
    found, errors = outcome(cli, text)
    assert (found, errors.count("\n"), words in errors) == (status, 1, True)


@pytest.mark.parametrize(
    "text",
    [
        'Lambda = 1\n[initial]\ntrace_K = "-sqrt(3 * Lambda)"',
        '[parameters]\nn = 2\nA = 1\nH = 3\n[initial]\nphi = "A * H^n"',
        'slicing = "1 + log"\nobserve = ["l2_h", "omega_shear"]',
        '[initial]\nphi = 1\n[observe]\nphi = "mean(phi)"\nenergy = "mean(energy)"',
    ],
)
def test_a_name_with_one_meaning_draws_none(cli, text):
    assert outcome(cli, text) == (0, "")


@pytest.mark.parametrize("name", ["energy", "det_g", "ricci_scalar", "Lambda", "Mx"])
def test_a_scalar_takes_precedence_over_a_built_in_name(name):
    initial = {name: 3, f"{name}_dot": f"2 * {name}"}
    observe = {"own": f"mean({name} + {name}_dot)", "share": "mean(density_contrast)"}
    run = offshell.run(scalars=name, initial=initial, observe=observe, n=1, t_end=0)
    assert (run.members["own"][0], run.members["share"][0]) == (9, 0)
    assert offshell.read_slice(run.path / "final.h5").fields[name].item() == 3


def test_a_sample_of_a_parameter_that_nothing_uses_runs_again():
    first = offshell.run(n=1, t_end=0, data="flat", sobol=2, **{"out": "a"}, Lambda="0:1")
    text = (first.path / "study.toml").read_text() + "spare = [1.0, 2.0]\n"
    Path("again.toml").write_text(text)
    assert offshell.run("again.toml").parameters["spare"].tolist() == [1, 2]


FILE_NAMES = {*names("grchombo", "carpet", "aurel", "offshell"), *_OTHERS, "file", "parameter_m"}
FILE_NAMES |= {other for others in _OTHERS.values() for other in others if other.isidentifier()}
FILE_NAMES |= {"Bx", "phi1", "scalar_chi"}
FILE_NAMES -= {*names("field", "slice file"), "rho", "phi_dot"}


@pytest.mark.parametrize(
    ("layout", "path"),
    [
        ("offshell", "a.npz"),
        ("offshell", "a.h5"),
        ("grchombo", "a.h5"),
        ("aurel", "a.h5"),
        ("carpet", "a"),
    ],
)
def test_a_scalar_of_any_name_is_written_and_read_back(layout, path):
    scalars = sorted(FILE_NAMES)
    initial = {name: index for index, name in enumerate(scalars)} | {"gxx": "1.003", "phi_dot": 7}
    data = offshell.initial_data(
        "flat", n=4, matter=offshell.Matter(scalars=scalars), initial=initial
    )
    offshell.write_slice(path, data, format=layout)
    again = offshell.read_slice(path)
    torch.testing.assert_close(
        (again.g, again.alpha, again.fields), (data.g, data.alpha, data.fields)
    )


def test_the_table_knows_every_built_in_parameter():
    assert TABLE["parameter"].keys() == PARAMETERS.keys()
