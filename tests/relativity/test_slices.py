import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import curved_slice


def flat(n=(6, 7, 8)):
    return np.eye(3)[:, :, None, None, None] * np.ones(n)


def changed(array, index, value):
    array[index] = value
    return array


def test_arrays_of_any_precision_and_layout_become_one_float64_ensemble():
    K = np.stack([0.5 * flat(), flat()]).astype(">f4")[..., ::-1]
    data = offshell.Slice(flat().astype(int), K, alpha=2)
    assert (len(data), data.n, data.g.dtype) == (2, (6, 7, 8), torch.float64)
    assert offshell.check(data).l2_h.tolist() == pytest.approx([1.5, 6])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"g": flat().transpose(2, 3, 4, 0, 1)}, r"g must have the shape \(3, 3, nx.*to the front"),
        ({"K": flat((6, 7, 9))}, r"K must have the shape \(3, 3, 6, 7, 8\)"),
        ({"beta": np.ones((6, 7, 8))}, "beta must have the shape"),
        (
            {"K": changed(flat(), (0, 1, 1, 2, 3), 0.1)},
            r"K is not symmetric at grid point \(1, 2, 3\)",
        ),
        ({"K": changed(flat(), (0, 0, 4, 0, 0), np.nan)}, r"K is not finite.*\(4, 0, 0\)"),
        (
            {"g": changed(flat(), (2, 2, 5, 6, 7), -1)},
            r"not positive definite at grid point \(5, 6, 7\)",
        ),
        ({"K": flat() * 1j}, "real numbers"),
        ({"box": (1, 2, -3)}, "box must be"),
    ],
)
def test_a_fault_is_named_and_located(fields, message):
    with pytest.raises(offshell.InputError, match=message):
        offshell.Slice(**{"g": flat(), "K": flat()} | fields)


@pytest.mark.parametrize("n", [9, 16, 33])
@pytest.mark.parametrize(
    ("profile", "endpoint", "warning"),
    [
        (np.sin, False, None),
        (lambda x: np.cos(x + x[1] / 2), False, None),
        (lambda x: np.exp(np.cos(x)), False, None),
        (np.sin, True, "repeats its endpoint along y"),
        (np.cos, True, "repeats its endpoint along y"),
        (lambda x: x, False, "does not look periodic along y"),
    ],
)
def test_data_that_is_not_periodic_gets_a_warning(n, profile, endpoint, warning):
    g = flat((1, n, 1)) * (1 + 0.01 * profile(np.linspace(0, 2 * np.pi, n, endpoint)))[:, None]
    warnings = offshell.check(offshell.Slice(g, 0 * g)).warnings
    assert [warning in text for text in warnings] == [True] if warning else not warnings


def test_check_gives_the_papers_norms_and_tells_resolved_from_rough():
    smooth, rough = (offshell.check(offshell.initial_data(noise=noise)) for noise in (0, 0.01))
    assert f"{smooth.l2_h.item():.9e} {smooth.l2_m.item():.9e}" == "1.335294245e-04 6.123724357e-04"
    assert smooth.unresolved < 1e-10 < 0.1 < rough.unresolved
    assert not rough.warnings


def test_projection_converges_quadratically():
    data = offshell.initial_data(n=15, A=0.3, eps1=0.1, eps2=0.02)
    result = offshell.project(data)
    sizes = [np.hypot(*norms) for norms in result.history[0]]
    assert sizes[1] < 2 * sizes[0] ** 2 / 0.01
    assert sizes[2] / sizes[1] < 3 * (sizes[1] / sizes[0]) ** 2
    assert offshell.check(result.slice).l2_h < 1e-12
    assert result.moved_K.item() == (result.slice.K - data.K).abs().max().item()


def test_projection_keeps_the_gauge_and_accounts_for_what_remains():
    data = curved_slice(0, 10, size=0.003, gauge=True)
    result = offshell.project(data, filter=2)
    assert torch.equal(result.slice.beta, data.beta)
    assert result.l2_h < 1e-3 * offshell.check(data).l2_h
    explained = torch.hypot(result.obstruction, result.truncation)
    assert explained.item() == pytest.approx(torch.hypot(result.l2_h, result.l2_m).item(), rel=0.05)


def test_a_resampled_slice_keeps_its_gauge_and_its_exact_solution():
    resampled = offshell.initial_data("gauge-wave").resample((32, 1, 1))
    found = offshell.evolve(resampled, t_end=0.2, dt=0.01, method="free")
    assert 0 < found.norms["error"][0, -1] < 1e-7
    assert (found.final.alpha - resampled.alpha).abs().max() > 0.01


def test_a_vacuum_without_a_solution_is_not_inflated():
    initial = {"gyy": "exp(0.3 * cos(x))", "gzz": "1 / gyy"}
    result = offshell.project(offshell.initial_data("flat", n=(24, 1, 1), initial=initial))
    assert "not met" in result.reason[0]
    assert result.moved_g < 10
