import math

import pytest
import torch

import torch_offshell as offshell
from tests.support import constraints_of, fitted_order, relative_error
from torch_offshell.evolution.control.schedule import compile_choice, report_times
from torch_offshell.relativity.methods.method import METHODS


@pytest.mark.parametrize(
    ("method", "wanted"),
    [
        ("free", ["7.31423e-04", "5.85072e-04", "9.47771e-01", "-3.86506e-02", "2.15621e-02"]),
        ("paper", ["2.696e-05", "1.236e-04", "8.98169e-01", "-3.85782e-02", "2.15463e-02"]),
    ],
)
def test_the_papers_run_gives_the_reference_values_at_t_4(method, wanted):
    data = offshell.initial_data()
    result = offshell.evolve(data, t_end=4, method=method)
    g, K = (field[0].permute(2, 3, 4, 0, 1) for field in (result.final.g, result.final.K))
    means = g[..., 0, 0].mean(), g[..., 0, 1].mean(), (g.inverse() * K).sum((3, 4)).mean()
    found = [result.l2_h[0, -1], result.l2_m[0, -1], *means]
    digits = [len(text.lstrip("-")) - 6 for text in wanted]
    assert [f"{value:.{n}e}" for value, n in zip(found, digits, strict=True)] == wanted
    if method == "paper":
        corrected = constraints_of(data) * math.exp(-1.6)
        assert relative_error(constraints_of(result.final), corrected) < 1e-4
        assert result.norms["iterations"].max() <= 4
        assert result.norms["residual"].max() <= 1e-6


# Off the constraint surface, projected depends on the step by as much as its violation.
@pytest.mark.parametrize("method", ["free", "paper", "discrete"])
def test_the_fitted_order_is_four(method):
    data, steps = offshell.initial_data(n=(1, 1, 24)), [0.16, 0.08, 0.04]
    *finals, finest = (
        offshell.evolve(data, t_end=0.64, dt=dt, method=method, tolerance=1e-9).final.K
        for dt in [*steps, 0.01]
    )
    errors = [relative_error(K, finest) for K in finals]
    assert fitted_order(steps, errors) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_member_is_the_same_alone_and_among_stiff_and_dying_ones(method):
    def run(A, rate):
        data, law = offshell.initial_data(n=8, A=A), offshell.decay(rate)
        return offshell.evolve(data, t_end=0.2, method=method, law=law)

    batch = run([0.02, 1e3, 0.01, 1e200], [0.4, 0.4, 25.0, 0.4])
    assert batch.status[::2] == ("finished", "finished")
    assert "finished" not in batch.status[1::2]
    assert batch.final.g.isfinite().all()
    for member, A, rate in [(0, 0.02, 0.4), (2, 0.01, 25.0)]:
        alone = run(A, rate)
        bound = 1e-13 if method == "free" else 1e-7
        assert relative_error(batch.final.K[member], alone.final.K[0]) < bound
        assert relative_error(batch.l2_h[member], alone.l2_h[0]) < 1e3 * bound


def test_a_step_past_the_courant_limit_is_divided():
    result = offshell.evolve(offshell.initial_data("gauge-wave"), t_end=0.5, dt=0.25, method="free")
    assert result.t.tolist() == [0, 0.25, 0.5]
    assert result.norms["error"].max() < 1e-5


@pytest.mark.parametrize(
    "law", [offshell.decay(100.0), lambda H, M, geometry: (-100 * H, -100 * M)]
)
def test_a_stiff_rate_is_followed(law):
    result = offshell.evolve(offshell.initial_data(n=8), t_end=0.04, law=law)
    assert (result.l2_m[0, 1] / result.l2_m[0, 0]).item() == pytest.approx(math.exp(-4), rel=0.01)


def test_a_contracting_kasner_universe_collapses_at_its_singularity():
    data = offshell.initial_data("kasner")
    result = offshell.evolve(offshell.Slice(data.g, -data.K), t_end=2, dt=0.1)
    assert result.status == ("collapsed",)
    assert result.t_final.item() == pytest.approx(1, abs=0.01)
    assert "degenerated" in result.reason[0]
    assert result.final.K.isfinite().all()
    assert result.l2_h[0, result.t > 1].isnan().all()


def test_an_ended_member_costs_no_more_work():
    sizes = []

    def law(H, M, geometry):
        sizes.append((len(H), geometry.t.max().item()))
        broken = geometry.per_member([0, 1]) * (geometry.t > 0.1)
        return -H + torch.where(broken > 0, torch.nan, 0), -M

    result = offshell.evolve(offshell.initial_data(n=8, A=[0.02, 0.02]), t_end=0.24, law=law)
    assert result.status == ("finished", "unstable")
    assert result.t_final.tolist() == [0.24, 0.08]
    assert {size for size, t in sizes if t > 0.13} == {1}


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"max_iterations": 1, "tolerance": 1e-13}, "unsolved", "out of iterations"),
        ({"law": offshell.decay(1e9)}, "unstable", "substeps"),
    ],
)
def test_each_ending_says_what_was_seen(options, status, words):
    result = offshell.evolve(offshell.initial_data(n=8, A=1e-3, eps1=0.03), t_end=1, **options)
    assert result.status == (status,)
    assert words in result.reason[0]


def test_a_violation_that_runs_away_is_unstable():
    data = offshell.initial_data(n=8, A=1e-3, eps1=0.03)
    result = offshell.evolve(data, t_end=1, law=offshell.decay(-30.0))
    assert result.status == ("unstable",)
    assert "ran away" in result.reason[0]


def test_the_last_step_lands_on_the_end():
    assert report_times(0.04, 0.13, [0.05]).tolist() == [0, 0.04, 0.05, 0.08, 0.12, 0.13]
    assert report_times(0.1, 0.3).tolist() == [0, 0.1, 0.2, 0.3]
    assert report_times(0.1, 0).tolist() == [0]


def test_only_a_long_run_compiles_all_at_once():
    choices = [
        compile_choice("auto", device, work) for device in ("cpu", "cuda") for work in (1e6, 1e10)
    ]
    assert choices == ["auto", "on", "auto", "on"]
