import math

import pytest
import torch

import torch_offshell as offshell
from tests.support import (
    constraints_of,
    curved_slice,
    fitted_order,
    law_of_time_and_place,
    relative_error,
    stage_of,
)

CORRECTED = ["paper", "discrete", "projected"]


@pytest.mark.parametrize("method", CORRECTED)
@pytest.mark.parametrize("slicing", ["fixed", "harmonic"])
def test_the_law_holds_point_by_point_under_a_lapse_and_a_shift(method, slicing):
    data = curved_slice(0, 16, gauge=True)
    # Kasner's curvature gives uniform Φ the grip without which the paper's operator is singular.
    kasner = offshell.initial_data("kasner", device="cpu").K
    data = offshell.Slice(data.g, data.K + 0.3 * kasner, data.alpha, data.beta, data.box)
    result = offshell.evolve(
        data, t_end=0.12, method=method, slicing=slicing, law=offshell.decay(2, 1)
    )
    before, after = constraints_of(data), constraints_of(result.final)
    assert relative_error(after[0], before[0] * math.exp(-0.24)) < 1e-4
    assert relative_error(after[1:], before[1:] * math.exp(-0.12)) < 1e-4


def test_rates_belong_to_members_and_frozen_keeps_the_violation():
    data = offshell.initial_data(n=14, A=[0.02] * 3)
    result = offshell.evolve(data, t_end=0.2, law=offshell.decay([0.0, 1.0, -1.0]))
    wanted = [1, math.exp(-0.2), math.exp(0.2)]
    assert (result.l2_m[:, -1] / result.l2_m[:, 0]).tolist() == pytest.approx(wanted, rel=1e-5)
    still = offshell.evolve(data, t_end=0.2, law=offshell.frozen())
    assert relative_error(constraints_of(still.final), constraints_of(data)) < 1e-4


def test_diffusion_damps_each_mode_by_its_wave_number():
    # The paper's M is made of modes with k² = 2.
    result = offshell.evolve(offshell.initial_data(n=14), t_end=0.2, law=offshell.diffusion(0.5))
    assert (result.l2_m[0, -1] / result.l2_m[0, 0]).item() == pytest.approx(
        math.exp(-0.2), rel=1e-5
    )


def test_a_users_law_may_depend_on_time_and_place():
    data = offshell.initial_data(n=14, device="cpu")
    x = torch.arange(14, dtype=torch.float64).view(-1, 1, 1) * math.pi / 7
    wanted = constraints_of(data) * (-5 * 0.2**2 * (2 + x.cos())).exp()
    assert (
        relative_error(
            constraints_of(offshell.evolve(data, t_end=0.2, law=law_of_time_and_place).final),
            wanted,
        )
        < 1e-3
    )


def test_the_geometry_that_users_see_is_the_slices():
    data = curved_slice(1, 6, members=2, gauge=True)
    geometry = offshell.Geometry(stage_of(data))
    g = data.g.permute(0, 3, 4, 5, 1, 2)
    torch.testing.assert_close(geometry.inverse_metric.permute(2, 3, 4, 5, 0, 1), g.inverse())
    torch.testing.assert_close(geometry.det_g, g.det())
    torch.testing.assert_close(geometry.g[0, 1], data.g[:, 0, 1])
    torch.testing.assert_close(geometry.trace_K, (geometry.inverse_metric * geometry.K).sum((0, 1)))
    torch.testing.assert_close(geometry.beta[2], data.beta[:, 2])


@pytest.mark.parametrize(
    ("slicing", "lapse"),
    [
        ("harmonic", lambda det: det.sqrt()),
        ("1+log", lambda det: 1 + det.log()),
        (offshell.BonaMasso(lambda alpha: 4.0), lambda det: det**2),
        (lambda geometry: geometry.det_g**0.25, lambda det: det**0.25),
    ],
)
def test_slicings_keep_their_first_integrals(slicing, lapse):
    data = offshell.initial_data(n=(1, 1, 24), eps1=0.05, A=0.2)
    final = offshell.evolve(data, t_end=0.4, dt=0.02, method="free", slicing=slicing).final
    assert relative_error(final.alpha, lapse(final.g.permute(0, 3, 4, 5, 1, 2).det())) < 1e-7


def lapse_from_the_shift(geometry):
    return 1 + geometry.beta[2]


@pytest.mark.parametrize(
    ("slicing", "shift"),
    [
        (lambda at: at.det_g.sqrt(), lambda at: 0.5 * at.gradient(at.alpha)),
        (lapse_from_the_shift, lambda at: 0.5 * at.g[0].flip(0) * (at.trace_K - 0.2)),
    ],
)
def test_a_gauge_function_reads_the_other_of_the_same_instant(slicing, shift):
    data, steps = offshell.initial_data(n=(1, 1, 16), eps1=0.2, A=0.2), [0.04, 0.02, 0.01]
    *finals, finest = (
        offshell.evolve(
            data, t_end=0.32, dt=dt, method="free", slicing=slicing, shift=shift
        ).final.g
        for dt in [*steps, 0.0025]
    )
    errors = [relative_error(g, finest) for g in finals]
    assert fitted_order(steps, errors) == pytest.approx(4, abs=0.2)


def test_a_users_uniform_shift_translates_the_solution():
    def shift(geometry):
        return geometry.beta.new_tensor([0, 0, math.pi / 4]).view(3, 1, 1, 1, 1)

    data = offshell.initial_data(n=(1, 1, 16))
    still, moving = (
        offshell.evolve(data, t_end=0.5, dt=0.02, method="free", shift=s).final
        for s in ("zero", shift)
    )
    assert relative_error(moving.K, still.K.roll(-1, -1)) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": lambda H, M, geometry: -H}, "two tensors"),
        ({"law": offshell.decay([1, 2, 3, 4])}, "a value for each member"),
        ({"slicing": "harmonik"}, "Did you mean 'harmonic'"),
        ({"slicing": "exact"}, "exact solution"),
        ({"shift": lambda geometry: geometry.alpha}, "shift function"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        (
            {"slicing": lapse_from_the_shift, "shift": lambda at: at.gradient(at.alpha)},
            "read each other",
        ),
        ({"dt": math.nan}, "dt must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(offshell.InputError, match=message):
        offshell.evolve(offshell.initial_data(n=6, A=[1, 2, 3]), t_end=1, **options)


def test_dilution_adds_the_free_rates_of_an_expansion_to_its_own():
    data = offshell.initial_data("paper", n=8, A=[-0.3, 0.3], eps1=1e-5, eps2=1e-5)
    norms = offshell.evolve(data, t_end=0, law=offshell.dilution(0.5)).norms
    assert norms["law_rate_h"][:, 0].tolist() == pytest.approx([-1.1, -0.5], rel=1e-4)
    assert norms["law_rate_m"][:, 0].tolist() == pytest.approx([-0.8, -0.5], rel=1e-4)


def test_cosmic_slicing_is_one_plus_log_about_the_mean():
    stage = stage_of(curved_slice(1, 8, gauge=True), "cosmic", "zero")
    alpha, K = stage.alpha, stage.curvature.local.trace_K
    weights = stage.volume_element / stage.volume_element.sum()
    mean = (weights * K).sum()
    wanted = -2 * alpha * (K - mean) - alpha * alpha.log() * mean.abs() / 3
    torch.testing.assert_close(stage.system.slicing.rates(stage)["alpha"], wanted)
