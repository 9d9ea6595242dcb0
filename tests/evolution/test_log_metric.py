"""The metric's logarithm: against NumPy, against the plain equations, and on strong fields."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import curved_slice, noise, relative_error, smooth
from torch_offshell.relativity.eigenframe import Eigenframe
from torch_offshell.relativity.tensors import unpack


def test_functions_of_a_tensor_and_their_derivatives_agree_with_pytorchs():
    """Half of the tensors have components that are zero, or eigenvalues that are equal."""
    packed = (
        3 * noise(6, 1, 64, 1, 1) * (noise(64, 6).T.reshape(6, 1, 64, 1, 1) > -0.2)
    ).requires_grad_()
    own = unpack(Eigenframe(packed, is_positive=False).mapped(torch.exp))
    wanted = torch.linalg.matrix_exp(unpack(packed).movedim((0, 1), (-2, -1)).contiguous()).movedim(
        (-2, -1), (0, 1)
    )
    weights = noise(*own.shape) / wanted.detach().abs().amax((0, 1))
    assert ((own - wanted) * weights).abs().max() < 1e-12
    found, right = (
        torch.autograd.grad((each * weights).sum(), packed)[0] for each in (own, wanted)
    )
    assert relative_error(found, right) < 1e-7


@pytest.mark.parametrize("method", ["free", "projected"])
def test_with_matter_and_a_shift_it_agrees_with_the_plain_equations(method):
    plain = curved_slice(3, 14, size=0.002, gauge=True)
    fields = {"phi": 0.01 * smooth(5, (1,), 14)}
    data = offshell.Slice(plain.g, plain.K, plain.alpha, plain.beta, plain.box, fields=fields)
    own = {"t_end": 0.08, "slicing": "1+log", "law": offshell.decay(0.4)}
    log, usual = (
        offshell.evolve(data, method=method, log_metric=is_log, **own) for is_log in (True, False)
    )
    assert relative_error(log.l2_m[:, 0], usual.l2_m[:, 0]) < 1e-6
    if method == "free":
        assert relative_error(log.final.K - data.K, usual.final.K - data.K) < 1e-4
    else:
        # The law is imposed only on the inner two thirds of the band.
        free = offshell.evolve(data, method="free", log_metric=True, **own)
        corrected, left = (abs(r.l2_h[0, -1] / r.l2_h[0, 0] - np.exp(-0.032)) for r in (log, free))
        assert corrected < 0.1 * left


def test_gradients_agree_on_flat_space_where_all_eigenvalues_are_equal():
    unit = torch.eye(3, dtype=torch.float64).view(3, 3, 1, 1, 1).repeat(1, 1, 12, 1, 1)
    change, weights = smooth(1, (2, 3, 3), (12, 1, 1))
    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slopes = []
    for is_log in (True, False):
        data = offshell.Slice(unit + size * (change + change.transpose(0, 1)), 0.1 * unit)
        final = offshell.evolve(
            data, t_end=0.04, method="free", log_metric=is_log, compile="off"
        ).final
        slopes.append(torch.autograd.grad((final.K * weights).sum(), size)[0].item())
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-7)


def test_spikes_match_the_reduced_equations_on_grids_of_their_own():
    run = offshell.run("gowdy-spikes", n="auto", t_end=1, accuracy=1e-5, dt=0.25)
    assert run.members["highest_P"][0] == pytest.approx(4.570303, abs=1e-5)
    assert run.members["lowest_P"][0] == pytest.approx(-4.024323, abs=1e-5)
    assert run.norms["nx"][0, -1] > 2 * run.norms["nx"][0, 0]


def test_without_it_the_spikes_end_unstable_and_name_it():
    run = offshell.run("gowdy-spikes", log_metric=False, n=[128, 1, 1], t_end=1, accuracy=1e-2)
    assert run.status == ("unstable",)
    assert "--log-metric" in run.members["reason"][0]
    with pytest.raises(offshell.InputError, match="Use free or projected"):
        offshell.run("gowdy-spikes", method="discrete")


def test_a_bounce_takes_u_to_u_less_one():
    run = offshell.run("mixmaster", t_end=20, box=100, accuracy=1e-4, dt=2)
    assert run.norms["u"][0, [0, -1]] == pytest.approx([3.5, 2.5], abs=0.03)


def test_every_method_of_a_list_is_refused_before_anything_is_written(cli):
    status, _, errors = cli(*"run gowdy-spikes --method free,discrete --out a".split())
    assert (status, "discrete" in errors, Path("a").exists()) == (2, True, False)
