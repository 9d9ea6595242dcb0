"""A program written against the public API and the flags of release 0.2. It must keep working."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_offshell as offshell

STUDY = """
potential = "m^2 * phi^2 / 2"
slicing = "cosmic"
method = "projected"
law = "efolds"
project = true
n = [16, 1, 1]
dt = 0.1
t_end = 0.4
until = "efolds > 50"
show = "lowest"
snapshots = [0.2]

[parameters]
m = 1
dphi = "0.1:0.2:2"

[initial]
phi = "4 + dphi * cos(2*pi*x/Lx)"

[observe]
lowest = "min(phi)"
"""


def test_the_names():
    added = "Matter Stopped converge measure plot Inspection Projection load_run write_slice"
    assert set(added.split()) <= set(offshell.__all__)
    assert issubclass(offshell.Stopped, RuntimeError)


def test_matter_formulas_and_an_accuracy_in_memory():
    m = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    matter = offshell.Matter(
        kappa=1.0, Lambda=0.1, potential="m^2 * phi^2 / 2", w=0.2, parameters={"m": m}
    )
    initial = {"phi": "1 + 0.1 * cos(x)", "rho": 0.5}
    data = offshell.initial_data(
        "flat", n=(16, 1, 1), box=6.283185307179586, matter=matter, initial=initial
    )
    solved = offshell.project(data, filter=0, gradients=True)
    assert (solved.reason, set(solved.slice.fields)) == (
        ("", ""),
        {"phi", "phi_dot", "rho", "vx", "vy", "vz"},
    )
    result = offshell.evolve(
        solved.slice,
        t_end=0.2,
        dt=0.1,
        method="projected",
        law=offshell.decay(4, per_efold=True),
        slicing="cosmic",
        scheme="dop853",
        accuracy=1e-6,
        observe={"spread": "std(phi)", "field": lambda at: at.mean(at.field("phi"))},
        until="efolds > 5",
    )
    assert result.t_trusted.tolist() == [0.2, 0.2]
    assert {"relative_h", "efolds", "mean_K", "unresolved", "step_error", "spread"} <= set(
        result.norms
    )
    assert result.norms["efolds"][:, -1].tolist() == pytest.approx([0.1163548, 0.1826280], rel=1e-5)
    result.norms["efolds"][:, -1].sum().backward()
    assert (m.grad > 0).all()
    assert offshell.measure(result.final, "electric_weyl").shape == result.final.g.shape
    with torch.no_grad():
        chosen = offshell.evolve(
            offshell.initial_data("gauge-wave"), t_end=0.1, dt=0.1, n="auto", max_n=64
        )
    assert chosen.norms["error"].max() < 1e-6 and chosen.norms["ny"].max() == 1


def test_a_study_of_formulas_and_its_commands(cli):
    Path("s.toml").write_text(STUDY)
    commands = [
        "run s.toml --set dphi=0.1,0.2 --observe omega_shear --substeps 1 --max-wall-time 1h "
        "--out run",
        "resume run --t-end 0.5",
        "converge run --members 1",
        "plot run efolds --over dphi --out map.png",
        "convert run/final.h5 one.h5 --member 0 --format aurel",
        "list",
        "new inflation",
    ]
    assert [cli(*command.split())[0] for command in commands] == [0] * len(commands)
    assert {"l2_h", "l2_m", "n", "box", "read"} <= set(
        json.loads(cli("check", "one.h5", "--json")[1])
    )
    with Path("run/members.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {"dphi", "t_trusted", "efolds", "lowest", "omega_shear", "floor"} <= set(rows[0])
    assert [float(row["efolds"]) for row in rows] == pytest.approx([0.8067891, 0.8146690], rel=1e-5)
    assert (
        Path("run/convergence.csv")
        .read_text()
        .startswith("member,observable,t,value,error,rate,verdict")
    )
    with h5py.File("run/final.h5") as file:
        assert (file["phi"].shape, file.attrs["potential"]) == ((2, 16, 1, 1), "m^2 * phi^2 / 2")
    dataset = offshell.load_run("run").to_xarray()
    np.testing.assert_array_equal(dataset["final_lowest"], dataset["lowest"][:, -1])
