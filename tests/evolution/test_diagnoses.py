"""Each reason states what happened, and following its advice helps."""

import re

import pytest

import torch_offshell as offshell

HOMOGENEOUS = {"n": 1, "method": "free"}
ROLLING = HOMOGENEOUS | {"initial": {"phi": 1, "trace_K": "-sqrt(3 * energy)"}, "t_end": 3}
KASNER = HOMOGENEOUS | {
    "initial": {"kxx": "-1/3", "kyy": "2/3", "kzz": "2/3"},
    "t_end": 2,
    "dt": 0.1,
}
WAVE = {"data": "gauge-wave", "amplitude": 0.5, "method": "free", "n": [24, 1, 1], "t_end": 1.5}
SHEAR = {"n": 8, "A": 1e-3, "eps1": 0.03, "t_end": 0.4}
DE_SITTER = HOMOGENEOUS | {"Lambda": 3, "dt": 0.2, "t_end": 150, "initial": {"trace_K": -3}}


@pytest.mark.parametrize(
    ("settings", "status", "words", "advised"),
    [
        (
            ROLLING | {"potential": "phi^(2/3)"},
            "unstable",
            "not real.*as with abs",
            {"potential": "(phi^2 + 0.1)^(1/3)"},
        ),
        (
            DE_SITTER,
            "unstable",
            "range of float64.*115.* e-folds.*--until",
            {"until": "efolds > 20"},
        ),
        (KASNER, "collapsed", "α K rose.*--slicing harmonic", {"slicing": "harmonic"}),
        (
            WAVE | {"slicing": "geodesic"},
            "unstable",
            "coordinates broke down.*--slicing harmonic",
            {"slicing": "harmonic"},
        ),
        (
            KASNER | {"slicing": "0.5 - t", "t_end": 0.7},
            "unstable",
            "lapse.*stays so",
            {"slicing": "0.8 - t"},
        ),
        (
            KASNER | {"slicing": "sqrt(0.33 - t)", "t_end": 0.7},
            "unstable",
            "lapse.*stays so",
            {"slicing": "1 / (1 + t)"},
        ),
        (
            SHEAR | {"law_h": "log(0.1 - t) * H"},
            "unstable",
            "law stopped being finite",
            {"law_h": "log(1 - t) * H"},
        ),
        (SHEAR | {"rate": 1e9}, "unstable", "substeps.*Lower its rate", {"rate": 1}),
        (SHEAR | {"rate": -30}, "unstable", "ran away.*law asks for that", {"rate": 1}),
        (
            SHEAR | {"max_iterations": 1, "tolerance": 1e-10},
            "unsolved",
            "Raise --max-iterations",
            {"max_iterations": 300},
        ),
        (SHEAR | {"tolerance": 1e-17}, "unsolved", "Raise --tolerance", {"tolerance": 1e-10}),
        (
            SHEAR | {"eps1": 0, "A": 0.02, "t_end": 2, "method": "paper"},
            "unsolved",
            "singular.*--method discrete",
            {"method": "discrete"},
        ),
        (
            HOMOGENEOUS
            | {
                "potential": "1e-9 * exp(4000 * phi)",
                "initial": {"phi_dot": 1},
                "t_end": 0.012,
                "dt": 0.1,
                "accuracy": 1e-4,
            },
            "unstable",
            "times less than dt.*Lower --dt",
            {"dt": 0.002},
        ),
    ],
)
def test_a_failure_is_named_and_its_advice_helps(settings, status, words, advised):
    failed = offshell.run(**settings)
    assert failed.status == (status,)
    assert re.search(words, failed.members["reason"][0])
    assert offshell.run(**settings | advised).status == ("finished",)


def test_a_failing_grid_is_no_collapse():
    """Berger and Moncrief's spikes. The metric's range ends them, long before any singularity."""
    initial = {"v": "5 * cos(x)", "gyz": "cos(x)", "gzz": "1 + gyz^2", "kyy": "(1 - v) / 2"}
    initial |= {
        "kxx": "(v^2 + sin(x)^2 - 1) / 4",
        "kyz": "gyz * kyy",
        "kzz": "gyz^2 * kyy + (1 + v) / 2",
    }
    run = offshell.run(
        method="free", slicing="harmonic", n=[128, 1, 1], dt=0.01, t_end=3, initial=initial
    )
    assert run.status == ("unstable",) and "metric that spans" in run.members["reason"][0]


def test_the_papers_free_run_draws_no_advice(cli):
    status, printed, errors = cli("run", "paper", "--method", "free", "--out", "run")
    assert (status, errors, "Member" in printed, "--" in printed) == (0, "", False, False)
    assert offshell.load_run("run").members["t_trusted"][0] == 12


@pytest.mark.parametrize(
    "options",
    [{"slicing": "-1"}, {"slicing": "0"}, {"slicing": "cos(x)"}, {"initial": {"alpha": 0}}],
)
def test_a_lapse_that_is_not_positive_is_refused(options):
    with pytest.raises(offshell.InputError, match="lapse must be above zero"):
        offshell.run(n=8, t_end=0.1, **options)


def test_converge_refuses_a_run_that_never_began(cli):
    offshell.run(Lambda=-1, data="flat", n=1, project=True, t_end=0.1, out="run")
    status, _, errors = cli("converge", "run")
    assert (status, "all ended at t = 0" in errors) == (2, True)


def test_a_grid_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("torch_offshell.study.plan.Driver", None)
    monkeypatch.setattr("torch_offshell.numerics.memory.free_memory", lambda: 10**11)
    with pytest.raises(offshell.InputError, match="GB of memory"):
        offshell.run(n=512, device="cpu")
