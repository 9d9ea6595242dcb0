import pytest
import torch

import torch_offshell as offshell
from tests.support import curved_slice, smooth
from torch_offshell.evolution.gradients.tape import Tape

METHODS = ["free", "paper", "discrete", "projected"]
OPTIONS = {"t_end": 0.2, "dt": 0.1, "tolerance": 1e-11}


def assert_matches_central_differences(loss, values, step=1e-6):
    point = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(point), point)
    with torch.no_grad():
        moves = step * torch.eye(len(values), dtype=torch.float64)
        wanted = torch.stack([(loss(point + d) - loss(point - d)) / (2 * step) for d in moves])
    torch.testing.assert_close(gradient, wanted, rtol=1e-5, atol=0)


def mixed_loss(result):
    final = result.final
    weights = smooth(9, (2, len(final), 3, 3), final.n).to(final.g)
    fields = ((final.g - 1) * weights[0] + final.K * weights[1]).mean()
    return fields + final.alpha.square().mean() + result.l2_h.nansum() + result.l2_m[:, 1].sum()


@pytest.mark.parametrize(("method", "eps1"), [*((m, 0.01) for m in METHODS), ("discrete", 0.0)])
def test_parameters_and_rates_in_a_batch(method, eps1):
    def loss(p):
        data = offshell.initial_data(n=8, A=[p[0], 0.03], eps1=p[1], eps2=p[2])
        # The second member's rate makes it take two steps for the first member's one.
        law = offshell.decay([p[3], 6.0], p[3] * 2)
        return mixed_loss(offshell.evolve(data, method=method, law=law, **OPTIONS))

    assert_matches_central_differences(loss, [0.02, eps1, 0.002, 0.4])


@pytest.mark.parametrize("method", METHODS)
def test_initial_fields_under_a_lapse_and_a_shift(method):
    data, other = (curved_slice(seed, 8, gauge=True) for seed in (0, 1))

    def loss(p):
        names = ("g", "K", "alpha", "beta")
        fields = [getattr(data, name) + p[i] * getattr(other, name) for i, name in enumerate(names)]
        start = offshell.Slice(*fields, data.box)
        return mixed_loss(offshell.evolve(start, method=method, slicing="harmonic", **OPTIONS))

    assert_matches_central_differences(loss, [0.0] * 4, step=1e-5)


def test_a_perturbation_that_breaks_the_papers_symmetry():
    data, other = offshell.initial_data(n=8, device="cpu"), curved_slice(2, 8)

    def loss(p):
        return mixed_loss(
            offshell.evolve(offshell.Slice(data.g, data.K + p[0] * other.K), **OPTIONS)
        )

    assert_matches_central_differences(loss, [0.0], step=1e-4)


def test_tensors_that_a_law_and_a_gauge_close_over():
    def loss(p):
        rate, squared = p[0], p[0] ** 2

        def law(H, M, geometry):
            return -rate * H - squared * H, -p[1] * M

        def lapse(geometry):
            return geometry.det_g ** p[2]

        data = offshell.initial_data(n=8, device="cpu")
        return mixed_loss(offshell.evolve(data, law=law, slicing=lapse, **OPTIONS))

    assert_matches_central_differences(loss, [0.5, 0.7, 0.3], step=1e-4)


def test_a_dying_member_spoils_no_gradient():
    def gradient(A):
        eps1 = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
        result = offshell.evolve(offshell.initial_data(n=8, A=A, eps1=eps1), **OPTIONS)
        return torch.autograd.grad(result.l2_h[0].sum(), eps1)[0].item()

    assert gradient([0.02, 1e30]) == pytest.approx(gradient([0.02]), rel=1e-8)


def test_the_states_that_are_held_grow_as_the_square_root_of_the_steps(monkeypatch):
    legs, repeat = [], Tape.steps
    monkeypatch.setattr(Tape, "steps", lambda *a: legs.append(len(s := repeat(*a))) or s)
    u = torch.tensor(2.0, requires_grad=True)
    data = offshell.initial_data("kasner", kasner_u=u)
    offshell.evolve(data, t_end=1, dt=0.01, method="free").final.g.sum().backward()
    assert sum(legs) == 101
    assert len(legs) + max(legs) <= 2 * 10 + 2
