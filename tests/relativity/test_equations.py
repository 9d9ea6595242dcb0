import numpy as np
import pytest
import torch

from scripts.baseline import Baseline
from tests.support import constraint_derivative, curved_slice, relative_error, smooth, stage_of
from torch_offshell import Slice, evolve, initial_data
from torch_offshell.relativity import adm, brown_lowe
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.tensors import unpack


def test_curvature_and_constraints_agree_with_plain_einsum():
    data = curved_slice(0, 24)
    baseline, state = Baseline(24), np.stack([data.g[0], data.K[0]])
    curvature = stage_of(Slice(data.g, data.K)).curvature
    wanted = baseline.geometry(state)
    np.testing.assert_allclose(curvature.constraints[0, 0], wanted["H"], atol=1e-12)
    np.testing.assert_allclose(curvature.constraints[1:, 0], wanted["M"], atol=1e-12)
    K_rate = unpack(curvature.geodesic_rates()[6:, 0])
    np.testing.assert_allclose(K_rate, baseline.rates(state, corrected=False)[1], atol=1e-12)


def test_a_conformally_flat_metric_has_the_textbook_curvature():
    x = torch.arange(32, dtype=torch.float64).view(-1, 1, 1) * torch.pi / 16
    psi = 1 + 0.1 * x.sin()
    g = torch.eye(3)[:, :, None, None, None] * psi**4
    H = stage_of(Slice(g, 0 * g)).curvature.constraints[0, 0]
    assert relative_error(H, 8 * 0.1 * x.sin() / psi**5) < 1e-12


def test_the_operator_converges_spectrally_to_the_derivative_along_the_correction():
    errors = []
    for n in (8, 14, 20):
        stage = stage_of(curved_slice(1, n, size=0.02))
        operator, u = LinearisedConstraints(stage), smooth(2, (4, 1), n)
        applied, flux = operator.apply(u)
        change = operator.correct(torch.zeros_like(stage.curvature.fields), u, flux)
        errors.append(relative_error(applied, constraint_derivative(stage, change)))
    assert errors[1] < 1e-2 * errors[0]
    assert errors[2] < min(1e-2 * errors[1], 1e-8)


def test_the_tangent_is_exact_even_on_a_coarse_grid():
    stage, change = stage_of(curved_slice(3, 6, size=0.05, members=2)), smooth(4, (12, 2), 6)
    found = stage.curvature.constraint_tangent(change)
    assert relative_error(found, constraint_derivative(stage, change)) < 1e-13


@pytest.mark.parametrize("slicing", ["geodesic", "fixed"])
@pytest.mark.parametrize("shift", ["zero", "fixed"])
def test_the_old_constraint_evolution_is_the_derivative_along_yorks_equations(slicing, shift):
    stage = stage_of(curved_slice(5, 22, gauge=True), slicing, shift)
    wanted = constraint_derivative(stage, adm.field_rates(stage))
    assert relative_error(brown_lowe.old_constraint_rates(stage), wanted) < 1e-9


@pytest.mark.parametrize("preconditioner", ["fourier", "diagonal"])
def test_a_step_of_the_papers_method_agrees_with_numpy_and_scipy(preconditioner):
    baseline = Baseline(10, tolerance=1e-9)
    g, K = baseline.step(baseline.initial_data())
    data = initial_data(n=10, device="cpu")
    result = evolve(data, t_end=0.04, method="paper", tolerance=1e-9, preconditioner=preconditioner)
    np.testing.assert_allclose(result.final.g[0], g, atol=1e-9, rtol=0)
    np.testing.assert_allclose(result.final.K[0], K, atol=1e-9, rtol=0)
