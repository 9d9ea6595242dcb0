"""A program that uses only the public names of release 0.1. It never changes."""

import dataclasses
import inspect
import json
import math
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_offshell as offshell

REQUIRED = inspect.Parameter.empty
SIGNATURES = {
    "BonaMasso": ({"f": REQUIRED}, {}),
    "Slice": ({"g": REQUIRED, "K": REQUIRED, "alpha": None, "beta": None, "box": 2 * math.pi}, {}),
    "check": ({"data": REQUIRED}, {}),
    "decay": ({"rate": 0.4, "rate_m": None}, {}),
    "diffusion": ({"diffusivity": 0.1}, {}),
    "evolve": (
        {"data": REQUIRED},
        {"t_end": REQUIRED, "dt": 0.04, "method": "discrete", "law": None, "slicing": None}
        | {"shift": None, "filter": 2, "tolerance": 1e-6, "max_iterations": 300}
        | {"preconditioner": "fourier", "compile": "auto"},
    ),
    "evolve_system": (
        dict.fromkeys(("fields", "rhs", "constraints", "directions", "law"), REQUIRED),
        {"t_end": REQUIRED, "dt": REQUIRED, "tolerance": 1e-10, "max_iterations": 1000},
    ),
    "frozen": ({}, {}),
    "gmres": (
        {"operator": REQUIRED, "b": REQUIRED},
        {"x0": None, "preconditioner": None, "tolerance": 1e-6, "restart": 30}
        | {"max_iterations": 300},
    ),
    "initial_data": (
        {"name": "paper"},
        {"n": None, "box": None, "direction": None, "device": "auto"},
    ),
    "load_run": ({"path": REQUIRED}, {}),
    "project": ({"data": REQUIRED}, {"filter": 0}),
    "read_slice": ({"path": REQUIRED}, {"box": None, "iteration": None, "device": "auto"}),
    "report": ({"path": REQUIRED}, {}),
    "resume": (
        {"path": REQUIRED},
        dict.fromkeys(("t_end", "device", "compile", "workers", "scheduler")),
    ),
    "run": ({"study": None}, {}),
    "write_slice": ({"path": REQUIRED, "data": REQUIRED}, {}),
}
RECORDS = {
    "Evolution": "t norms final t_final status reason",
    "GmresResult": "x status converged iterations residual",
    "Inspection": "l2_h l2_m unresolved warnings",
    "Projection": "slice l2_h l2_m obstruction truncation moved_g moved_K history",
    "Run": "path settings environment t norms parameters members spectra",
}
FLAGS = {
    "run": "A eps1 eps2 amplitude kasner-u slice noise seed rate rate-h rate-m diffusivity method "
    "members sobol sobol-seed data direction iteration law slicing shift n box dt t-end filter "
    "tolerance max-iterations preconditioner snapshots checkpoint-every tensorboard-members device "
    "compile workers scheduler out project no-project",
    "resume": "t-end device compile workers scheduler",
    "report": "help",
    "check": "n box iteration device json",
    "project": "out n box iteration device json",
}
NORMS = "l2_h l2_m iterations residual obstruction error inside_h inside_m outside_h outside_m"
NORMS = [*NORMS.split(), "law_rate_h", "law_rate_m"]
GEOMETRY = (
    "g K inverse_metric det_g trace_K alpha beta t coordinates gradient divergence per_member"
)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_places_and_defaults(name):
    (positional, keywords), found = SIGNATURES[name], inspect.signature(getattr(offshell, name))
    assert name in offshell.__all__
    assert list(found.parameters)[: len(positional)] == list(positional)
    assert {key: found.parameters[key].default for key in positional | keywords} == (
        positional | keywords
    )
    found.bind(*positional, **keywords)


@pytest.mark.parametrize("name", RECORDS)
def test_results_keep_their_attributes_and_constructors(name):
    names, record = RECORDS[name].split(), getattr(offshell, name)
    assert [field.name for field in dataclasses.fields(record)][: len(names)] == names
    inspect.signature(record).bind(*names)


@pytest.mark.parametrize("command", FLAGS)
def test_flags_stay(command):
    words = subprocess.check_output([sys.executable, "-m", "torch_offshell", command, "--help"])
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= {*words.decode().split()}


def test_a_law_a_gauge_and_a_gradient():
    def law(H, M, geometry):
        assert all(hasattr(geometry, name) for name in GEOMETRY.split())
        assert isinstance(geometry, offshell.Geometry)
        return -geometry.per_member(rate) * H, -geometry.per_member(rate) * M

    rate = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    data = offshell.initial_data(n=12, A=[0.02, 0.03], eps1=0.01, eps2=0.0005, noise=0, seed=1)
    slicing = offshell.BonaMasso(lambda alpha: 1.0)
    result = offshell.evolve(data, t_end=0.08, law=law, slicing=slicing, shift="zero")
    result.l2_m[0, -1].log().backward()
    assert rate.grad.item() == pytest.approx(-0.08, rel=1e-3)
    assert list(result.norms)[: len(NORMS)] == NORMS
    assert (len(result.final), result.final.n, result.final.box) == (2, (12,) * 3, data.box)
    assert not offshell.project(result.final).slice.g.requires_grad
    assert issubclass(offshell.InputError, ValueError)


def test_a_study_keeps_its_defaults_files_and_columns():
    run = offshell.run(data="gauge-wave", t_end=0.04, snapshots=0.04, out="run")
    wanted = {"method": ["discrete"], "law": "dilution", "slicing": "harmonic", "shift": "zero"}
    wanted |= {"n": [40, 1, 1], "dt": 0.04, "filter": 2, "project": False, "tolerance": 1e-6}
    wanted |= {"amplitude": [0.1], "rate": [0.4], "preconditioner": "fourier"}
    assert {key: run.settings[key] for key in wanted} == wanted
    headers = {
        "norms.csv": ",".join(["member", "t", *NORMS]),
        "members.csv": "member,method,amplitude,rate,status,t_final,reason,decay_rate_h,"
        "decay_rate_m,floor,t_floor",
        "spectra.csv": "member,shell,violation,fields",
    }
    assert [
        n for n, line in headers.items() if not Path("run", n).read_text().startswith(line)
    ] == []
    files = "study.toml run.json final.h5 norms.png report.html snapshots/t_0.04.xdmf tensorboard"
    assert [name for name in files.split() if not Path("run", name).exists()] == []
    with h5py.File("run/final.h5") as file:
        assert {"g", "K", "alpha", "beta", "t"} <= {*file}
        assert ({"box", "format"} <= {*file.attrs}, file["g"].shape) == (True, (1, 3, 3, 40, 1, 1))
    assert {"format", "versions", "device", "earlier"} <= {
        *json.loads(Path("run/run.json").read_text())
    }
    np.testing.assert_array_equal(offshell.load_run("run").l2_m, run.l2_m)


@pytest.mark.parametrize(
    ("name", "n", "slicing", "shift"),
    [
        ("paper", [20, 20, 20], "geodesic", "zero"),
        ("shifted-gauge-wave", [32, 1, 1], "harmonic", "exact"),
        ("linear-wave", [16, 1, 1], "geodesic", "zero"),
        ("robust-stability", [24, 1, 1], "harmonic", "zero"),
        ("gowdy-expanding", [1, 1, 32], "exact", "zero"),
        ("gowdy-collapsing", [1, 1, 32], "harmonic", "zero"),
        ("kasner", [1, 1, 1], "geodesic", "zero"),
    ],
)
def test_each_data_keeps_its_grid_and_gauge(name, n, slicing, shift):
    settings = offshell.run(data=name, t_end=0).settings
    assert [settings[key] for key in ("n", "slicing", "shift")] == [n, slicing, shift]
