import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import fitted_order

EXACT = [
    ("gauge-wave", {"amplitude": 0.5, "n": (64, 1, 1)}),
    ("gauge-wave", {"direction": "xy", "n": (32, 32, 1)}),
    (
        "shifted-gauge-wave",
        {"direction": "yz", "amplitude": 0.1, "n": (1, 32, 32), "box": (1, 2, 3)},
    ),
    ("gowdy-expanding", {}),
    ("gowdy-collapsing", {"n": (1, 1, 48)}),
    ("kasner", {"kasner_u": [1, 2, 7.5]}),
    ("robust-stability", {"noise": 0}),
]


def final_error(name, method, t_end, dt, **data):
    result = offshell.evolve(offshell.initial_data(name, **data), t_end=t_end, dt=dt, method=method)
    assert result.status == ("finished",)
    return result.norms["error"][0, -1].item()


@pytest.mark.parametrize(("name", "options"), EXACT)
def test_the_constraints_hold_to_round_off(name, options):
    result = offshell.check(offshell.initial_data(name, **options))
    assert max(result.l2_h.max(), result.l2_m.max()) < 1e-11


@pytest.mark.parametrize("direction", ["x", "z", "xy", "xyz"])
def test_the_linear_wave_violates_them_at_second_order(direction):
    data = offshell.initial_data("linear-wave", direction=direction, amplitude=[1e-3, 1e-4])
    strong, weak = offshell.check(data).l2_h
    assert strong / weak == pytest.approx(100, rel=1e-3)


# The paper's operator is singular on the waves, which are flat spacetime or nearly so.
@pytest.mark.parametrize(
    ("name", "method", "dt"),
    [
        *(
            (name, method, dt)
            for name, dt in [("kasner", 0.05), ("gowdy-expanding", 0.01), ("gowdy-collapsing", 0.5)]
            for method in ("free", "paper", "discrete", "projected")
        ),
        *(
            (name, method, dt)
            for name, dt in [
                ("gauge-wave", 0.016),
                ("shifted-gauge-wave", 0.008),
                ("linear-wave", 0.04),
            ]
            for method in ("free", "discrete", "projected")
        ),
    ],
)
def test_the_error_is_of_fourth_order_in_time(name, method, dt):
    steps = [dt, dt / 2]
    errors = [final_error(name, method, 4 * dt, step) for step in steps]
    assert fitted_order(steps, errors) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize(
    ("name", "axis", "method", "dt"),
    [
        ("gauge-wave", 0, "free", 1e-3),
        ("shifted-gauge-wave", 0, "discrete", 1e-3),
        ("gowdy-expanding", 2, "paper", 1e-3),
        ("gowdy-expanding", 2, "discrete", 1e-3),
    ],
)
def test_the_error_falls_spectrally_in_space(name, axis, method, dt):
    grids = [np.roll([n, 1, 1], axis).tolist() for n in (10, 18, 26)]
    strong = {"amplitude": 0.5} if "wave" in name else {}
    coarse, middle, fine = (final_error(name, method, 4 * dt, dt, n=n, **strong) for n in grids)
    assert middle < coarse / 30
    assert fine < middle / 30


@pytest.mark.parametrize("name", ["gauge-wave", "shifted-gauge-wave", "gowdy-collapsing"])
def test_the_exact_lapse_is_the_harmonic_one(name):
    data = offshell.initial_data(name)
    exact, harmonic = (
        offshell.evolve(data, t_end=0.02, dt=0.002, method="free", slicing=slicing).final.alpha
        for slicing in ("exact", "harmonic")
    )
    assert (exact - harmonic).abs().max() < 1e-5 * (exact - data.alpha).abs().max()


def test_no_error_is_claimed_in_a_gauge_that_the_solution_does_not_have():
    result = offshell.evolve(offshell.initial_data("gauge-wave"), t_end=0.01, slicing="1+log")
    assert result.norms["error"].isnan().all()


def test_noise_depends_on_the_seed_alone():
    pair = offshell.initial_data("robust-stability", seed=[3, 4])
    assert torch.equal(pair.K[1], offshell.initial_data("robust-stability", seed=4).K[0])
    assert not torch.equal(pair.K[0], pair.K[1])
    assert 0.9e-10 < pair.K.abs().max() <= 1e-10


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gauge_wave", {}, "Did you mean 'gauge-wave'"),
        ("paper", {"esp1": 0}, "Did you mean 'eps1'"),
        ("paper", {"A": [1, 2], "eps1": [1, 2, 3]}, "lengths differ"),
        ("gauge-wave", {"amplitude": 1}, "strictly between"),
        ("gowdy-expanding", {"n": (32, 1, 1)}, "varies along z"),
        ("paper", {"n": 9000, "device": "cpu"}, "GB of memory"),
        ("kasner", {"direction": "x"}, "direction"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(offshell.InputError, match=message):
        offshell.initial_data(name, **options)
