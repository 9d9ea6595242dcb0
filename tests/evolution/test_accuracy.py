"""The method projected, an accuracy, and grids that are chosen."""

import math
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_offshell as offshell
from scripts.validation.kills import differences
from tests.support import (
    constraints_of,
    curved_slice,
    fitted_order,
    law_of_time_and_place,
    relative_error,
)
from torch_offshell.evolution.assembly import Recipe
from torch_offshell.evolution.control.grids import GridChooser
from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.members import Batch
from torch_offshell.numerics.kernels import kernel, printing, replay
from torch_offshell.relativity.slices.slice import origin_of, space_of, to_state


def test_projected_follows_the_law_with_long_steps_of_order_eight():
    data = offshell.initial_data(n=16)
    result = offshell.evolve(data, t_end=3, dt=0.3, method="projected", scheme="dop853")
    wanted = constraints_of(data) * math.exp(-1.2)
    assert relative_error(constraints_of(result.final), wanted) < 1e-3


def test_projected_integrates_any_law_through_the_step():
    data = offshell.initial_data(n=14, device="cpu")
    x = torch.arange(14, dtype=torch.float64).view(-1, 1, 1) * math.pi / 7
    final = offshell.evolve(data, t_end=0.2, law=law_of_time_and_place, method="projected").final
    wanted = constraints_of(data) * (-0.2 * (2 + x.cos())).exp()
    assert relative_error(constraints_of(final), wanted) < 1e-3


@pytest.mark.parametrize("method", ["free", "paper", "discrete", "projected"])
def test_dop853_is_of_order_eight(method):
    data, steps = offshell.initial_data("kasner"), [0.25, 0.125]
    options = {"t_end": 1, "method": method, "scheme": "dop853", "tolerance": 1e-13}
    errors = [offshell.evolve(data, dt=dt, **options).norms["error"][0, -1] for dt in steps]
    assert fitted_order(steps, errors) == pytest.approx(8, abs=0.7)


@pytest.mark.parametrize(("name", "t_end"), [("gauge-wave", 1), ("dust-wave", 1), ("kasner", 4)])
@pytest.mark.parametrize(("accuracy", "method"), [(1e-4, "discrete"), (1e-8, "projected")])
def test_the_error_is_within_the_accuracy(name, t_end, accuracy, method):
    data = offshell.initial_data(name)
    result = offshell.evolve(data, t_end=t_end, dt=0.5, accuracy=accuracy, method=method, n="auto")
    assert (result.status, result.reason) == (("finished",), ("",))
    assert result.norms["error"].max() < 10 * accuracy


@pytest.mark.parametrize("scheme", ["rk4", "dop853"])
def test_a_rejected_step_is_tried_again_by_that_member_alone(scheme):
    def run(amplitude):
        data = offshell.initial_data("gauge-wave", amplitude=amplitude, n=(32, 1, 1))
        accuracy = 1e-10 if scheme == "dop853" else 1e-5
        return offshell.evolve(
            data, t_end=0.1, dt=0.1, accuracy=accuracy, method="free", scheme=scheme
        )

    both = run([1e-12, 0.2])
    assert both.norms["error"][1, -1] < (1e-9 if scheme == "dop853" else 1e-6)
    for member, amplitude in enumerate([1e-12, 0.2]):
        assert torch.equal(both.final.g[member], run(amplitude).final.g[0])


def test_an_accuracy_has_forty_reports_and_gradients():
    u = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    data = offshell.initial_data("kasner", kasner_u=u)
    result = offshell.evolve(data, t_end=1, accuracy=1e-10, method="free")
    exact = 2 ** (-2 * u / (1 + u + u * u))
    found, wanted = (torch.autograd.grad(g, u)[0] for g in (result.final.g[0, 0, 0].sum(), exact))
    assert (len(result.t), found.item()) == (41, pytest.approx(wanted.item(), rel=1e-8))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"accuracy": 1e-8, "max_n": 12}, "grid was too coarse"), ({"accuracy": 1e-15}, "round-off")],
)
def test_a_member_says_what_kept_it_from_the_accuracy(options, words):
    data = offshell.initial_data("gauge-wave", amplitude=0.5)
    result = offshell.evolve(data, t_end=0.02, dt=0.02, method="free", n="auto", **options)
    assert result.status == ("finished",)
    assert words in result.reason[0] and result.reason[0].count("not met") == 1
    assert result.norms["nx"].max() <= 80


AUTO = {"n": "auto", "method": "projected", "dt": 0.25, "accuracy": 1e-5, "project": True}
AUTO |= {"potential": "phi^2 / 2", "initial": {"phi": "1 + a * cos(x) + b * cos(2 * z)"}}


def test_grids_follow_each_member_axis_by_axis_and_files_share_one():
    both = offshell.run(parameters={"a": [0.01, 0.6], "b": 0}, t_end=1, snapshots=0.5, **AUTO)
    nx, ny = both.norms["nx"], both.norms["ny"]
    assert (nx[0].max() < nx[1].min(), ny.max()) == (True, 1)
    with h5py.File(both.path / "final.h5") as file:
        assert file["phi"].shape[0] == 2 and file["phi"].shape[1] >= nx[1, -1]
    final = offshell.read_slice(both.path / "final.h5")
    assert offshell.measure(final, "mean_K").tolist() == pytest.approx(
        both.members["mean_K"], rel=1e-5
    )
    alone = offshell.run(parameters={"a": 0.01, "b": 0}, t_end=1, snapshots=0.5, **AUTO)
    for name in ("nx", "efolds"):
        np.testing.assert_allclose(alone.norms[name][0], both.norms[name][0], rtol=1e-12)


def test_members_that_change_grid_at_different_times_get_what_they_would_alone():
    def run(*k):
        settings = {"n": "auto", "accuracy": 1e-5, "dt": 0.1, "t_end": 0.3}
        return offshell.run(initial={"kyy": "k * cos(x)"}, parameters={"k": k}, **settings).norms

    together = run(0.05, 0.4)
    assert not np.array_equal(*(np.diff(together["nx"]) > 0))
    for member, alone in enumerate(map(run, (0.05, 0.4))):
        for name in ("nx", "l2_h", "iterations"):
            np.testing.assert_allclose(alone[name][0], together[name][member], rtol=1e-12)


def test_what_a_failing_member_knows_of_its_spectrum_does_not_depend_on_the_others_reports():
    data = offshell.initial_data("flat", n=(12, 1, 1))
    recipe = Recipe(
        2, 1.0, space_of(data), data.g.device, origin_of(data), data.matter, method="free"
    )
    driver = Driver(recipe, np.array([0.0, 1.0]))
    stepper = driver.stepper(data.n)
    state = stepper.system.start(to_state(data)).repeat(1, 2, 1, 1, 1)
    state[9, 0] = 2 + stepper.system.domain.coordinates[0].cos()  # This K_yy collapses.

    def ended(count):
        started, _ = driver.advance(Batch.start(np.arange(count), state[:, :count]), 0)
        return driver.advance(started, 1)[0].members

    alone, together = ended(1), ended(2)
    assert together.status.tolist() == [*alone.status, "running"] != ["running"] * 2
    np.testing.assert_array_equal(alone.tails[0], together.tails[0])


def test_a_run_on_chosen_grids_extends_to_the_same_bits():
    settings = AUTO | {"parameters": {"a": [0.01, 0.3], "b": 0.01}}
    offshell.run(t_end=0.3, out="run", **settings)
    offshell.resume("run", t_end=0.75)
    assert differences(Path("run"), offshell.run(t_end=0.75, **settings).path) == []


def test_a_mode_that_a_first_look_would_alias_is_kept():
    run = offshell.run(n="auto", initial={"gyy": "1 + 1e-4 * cos(20 * x)"}, t_end=0, max_n=56)
    assert run.norms["nx"][0, 0] >= 44


def test_an_axis_coarsens_where_its_last_modes_are_empty_and_refines_where_they_are_full():
    chooser, tails = GridChooser(1e-6, None, 2), np.array([1e-12, 1e-10, 1e-6, 1e-6, 1e-8, 1e-5])
    assert chooser.next_shape((24, 24, 24), tails, 0) == ((22, 28, 24), True)
    assert chooser.next_shape((24, 24, 24), tails / 20, 0) == ((22, 28, 24), False)
    assert chooser.next_shape((64, 64, 1), 100 * tails, 0) == ((64, 72, 1), True)


@pytest.mark.parametrize(
    ("method", "accuracy"), [("paper", None), ("discrete", None), ("projected", 1e-5)]
)
def test_whether_a_kernel_is_compiled_changes_no_bit(method, accuracy, monkeypatch):
    data, options = curved_slice(0, (9, 8, 10), members=2), {"t_end": 0.1, "dt": 0.05}
    options |= {"method": method, "accuracy": accuracy, "compile": "on"}
    compiled = offshell.evolve(data, **options)
    native = kernel._Program._run_native

    def eagerly(program, function, arguments, members, points, dim):
        if printing.has_root(program._trace):  # It is compiled at once.
            return native(program, function, arguments, members, points, dim)
        return program._eager(arguments[0].new_empty(members, points), dim, *arguments)

    monkeypatch.setattr(kernel._Program, "_run_native", eagerly)
    eager = offshell.evolve(data, **options)
    assert compiled.status == ("finished",) * 2
    assert torch.equal(eager.final.K, compiled.final.K)
    torch.testing.assert_close(eager.norms, compiled.norms, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("method", ["free", "paper", "discrete", "projected"])
def test_a_replayed_recording_gives_the_same_bits(method, monkeypatch):
    data, recorded, record = (
        curved_slice(0, (8, 1, 7), 0.03, members=2, gauge=True),
        [],
        replay._recorded,
    )
    options = {"t_end": 1.5, "dt": 0.05, "slicing": "sqrt(det_g) / (1 + t)", "shift": "zero"}
    options |= {"method": method, "law": offshell.decay([1, 9]), "compile": "on"}
    monkeypatch.setattr(replay, "_recorded", lambda *a: recorded.append(record(*a)) or recorded[-1])
    replayed = offshell.evolve(data, **options)
    monkeypatch.setattr("torch_offshell.evolution.stepper._REPLAYED_POINTS", 0)
    plain = offshell.evolve(data, **options)
    assert len(recorded) > 2 and all(program for program, _ in recorded)
    assert torch.equal(replayed.final.K, plain.final.K)
    torch.testing.assert_close(replayed.norms, plain.norms, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("method", ["paper", "projected"])
def test_members_that_are_replayed_in_groups_have_the_bits_of_one_batch(method, monkeypatch):
    data = offshell.initial_data(n=10, A=[0.01, 0.02, 0.03, 0.04, 0.05])
    options = {"t_end": 0.6, "method": method, "law": offshell.decay([1, 2, 3, 4, 5])}
    results = []
    for points in (2000, 0):
        monkeypatch.setattr("torch_offshell.evolution.stepper._REPLAYED_POINTS", points)
        results.append(offshell.evolve(data, **options))
    assert torch.equal(results[0].final.K, results[1].final.K)
    torch.testing.assert_close(results[0].norms, results[1].norms, rtol=0, atol=0, equal_nan=True)
