import pytest
import torch

import torch_offshell as offshell
from tests.support import constraints_of, curved_slice, relative_error


def off_the_law(norm, t):
    return (norm / norm[:, :1] / (-0.4 * t).exp() - 1).abs().max()


def test_discrete_follows_the_law_where_either_handle_has_no_grip():
    data = offshell.initial_data(n=14, A=[0.02, 0.02, 0.0], eps1=[0.0, 0.001, 0.01])
    result = offshell.evolve(data, t_end=1, dt=0.1)
    assert off_the_law(result.l2_h, result.t) < 1e-3
    assert (result.final.g[:2, 0, 0] - 1).abs().max() < 0.03


def test_paper_names_the_singular_mode_and_rescales_the_metric_near_it():
    data = offshell.initial_data(n=8, eps1=[0.0, 0.001])
    result = offshell.evolve(data, t_end=0.2, dt=0.02, method="paper")
    assert result.status == ("unsolved", "finished")
    assert "uniform mode" in result.reason[0]
    assert result.final.g[1, 0, 0].mean() < 0.7


def test_paper_takes_no_step_whose_stages_pass_through_a_degenerate_metric():
    data = offshell.initial_data(n=8, A=0.01, eps1=[0.0, 1e-4, 3e-4])
    result = offshell.evolve(data, t_end=0.12, method="paper")
    assert (result.status, result.t_final.tolist()) == (("unsolved",) * 3, [0] * 3)


def test_flat_space_stays_flat():
    data = offshell.initial_data(n=8, A=0, eps1=0, eps2=0)
    result = offshell.evolve(data, t_end=0.2)
    assert torch.equal(result.final.g, data.g)
    assert not result.final.K.any()


def test_what_cannot_be_controlled_is_reported_and_not_divided_by():
    result = offshell.evolve(
        offshell.initial_data(n=8, A=0, eps1=0, eps2=1e-5), t_end=0.04, dt=0.01
    )
    # The mean of H is -3 ε2² / 2 at first, and neither Φ nor τ can move it.
    assert result.norms["obstruction"][0, 1] > 0.1 * 1.5e-10
    assert (result.final.g[0, 0, 0].mean() - 1).abs() < 1e-7


def test_the_mean_of_m_follows_the_law_on_data_without_symmetry():
    data = curved_slice(0, 12, size=0.005)
    result = offshell.evolve(data, t_end=0.4, law=offshell.decay(2.0))
    before, after = (constraints_of(s)[1:].mean((1, 2, 3, 4)) for s in (data, result.final))
    assert relative_error(after, before * torch.tensor(-0.8).exp()) < 0.1
    assert result.norms["iterations"].max() <= 8


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_units_of_the_box_change_nothing(scale):
    def final(length):
        data = curved_slice(1, 8, size=0.003)
        data = offshell.Slice(data.g, data.K / length, box=[side * length for side in data.box])
        law = offshell.decay(0.4 / length)
        return offshell.evolve(data, t_end=0.12 * length, dt=0.04 * length, law=law).final

    assert relative_error(final(scale).K * scale, final(1).K) < 1e-9
