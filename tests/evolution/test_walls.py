"""Runs in a slab, a shell and a ball, against exact solutions, and what is refused there."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torch_offshell as offshell

SLAB = {"space": "slab", "extent": [0, 1], "box": 1}
BALL = {"space": "ball", "extent": 6, "stretch": 2, "n": 24}
LUMP = {"phi": "0.1 * exp(-r^2)"}


def test_a_fed_gauge_wave_converges_spectrally():
    wave = SLAB | {"data": "gauge-wave", "amplitude": 0.1, "method": "free", "scheme": "dop853"}
    coarse, fine = (
        offshell.run(**wave, n=[n, 1, 1], t_end=0.05).norms["error"].max() for n in (10, 18)
    )
    assert fine < 1e-3 * coarse < 1e-5


@pytest.mark.parametrize(("method", "allowed"), [("discrete", 1e-6), ("projected", 1e-4)])
def test_the_law_holds_at_the_interior_nodes_and_a_run_resumes(method, allowed):
    rough = {"gyy": "1 + 0.01 * cos(x + y)", "kzz": "0.01 * x"}
    own = {"initial": rough, "slicing": "harmonic", "method": method, "snapshots": [0.08]}
    run = offshell.run(space="slab", extent=[-1, 2], n=[12, 12, 1], t_end=0.08, **own)
    run = offshell.resume(run.path, t_end=0.16)
    for norm in (run.l2_h[0], run.l2_m[0]):
        assert norm / norm[0] == pytest.approx(np.exp(-0.4 * run.t), rel=allowed)
    final = offshell.read_slice(run.path / "final.h5")
    assert (final.space, final.extent) == ("slab", (-1, 2))
    assert offshell.check(final).l2_h.item() == pytest.approx(run.l2_h[0, -1])
    with pytest.raises(offshell.InputError, match="uniform periodic grid"):
        offshell.write_slice("a.h5", final, format="carpet")


def test_a_hole_stays_put_and_has_its_mass():
    run = offshell.run(
        data="black-hole",
        mass=2.5,
        n=16,
        t_end=1,
        dt=0.5,
        observe={"enclosed": "at(enclosed_mass, 20)"},
    )
    assert np.abs(np.r_[run.norms["horizon_mass"], run.norms["enclosed"]] - 2.5).max() < 1e-8
    assert run.norms["error"].max() < 1e-9
    assert offshell.load_run(run.path).histories["areal_radius"][0, -1, [0, -1]] == pytest.approx(
        [4.5, 30]
    )


def test_dust_follows_lemaitre_tolman_and_bondi():
    initial = {"kyy": "1 + 0.2 * exp(-r^2)", "kzz": "kyy", "kxx": "kyy - 0.4 * r^2 * exp(-r^2)"}
    exact = "r * (1 - 1.5 * (1 + 0.2 * exp(-r^2)) * t)^(2/3)"
    run = offshell.run(
        **BALL, slicing="geodesic", w=0, project="matter", initial=initial, t_end=0.1, dt=0.05,
        scheme="dop853", observe={"off": f"max(abs(areal_radius - {exact}))"},
    )  # fmt: skip
    assert run.norms["off"].max() < 1e-7


def test_the_cosmological_horizon_is_no_black_holes():
    run = offshell.run(
        **BALL, w=1 / 3, project="matter", initial={"trace_K": -3}, t_end=0.04, dt=0.01
    )
    assert not run.norms["horizon_mass"].any()
    assert run.norms["efolds"][0] == pytest.approx(np.log(1 + 2 * run.t) / 2, abs=1e-7)


def test_a_weak_scalar_wave_passes_the_centre():
    def odd(s):
        return s * np.exp(-(s**2))

    run = offshell.run(
        **BALL,
        initial={"phi": "1e-6 * exp(-r^2)"},
        observe={"f": "1e6 * at(phi, 1)"},
        t_end=1,
        dt=0.05,
    )
    assert run.norms["f"][0] == pytest.approx((odd(1 + run.t) + odd(1 - run.t)) / 2, abs=1e-5)


def test_solved_data_in_a_ball_stays_at_rest_and_is_flat_at_infinity():
    observe = {"mass": "at(enclosed_mass, 6)", "psi": "at(gxx, 6)^0.25", "K": "max(abs(trace_K))"}
    last = offshell.run(
        **BALL, kappa=8 * np.pi, initial=LUMP, project=True, observe=observe, t_end=0
    ).members
    assert last["K"] == 0
    assert last["psi"] - 1 == pytest.approx(last["mass"] / 12, rel=1e-5)
    assert last["mass"] == pytest.approx(2 * np.pi * 0.47e-2, rel=0.03)


def test_a_member_that_has_formed_a_horizon_says_so():
    initial = {"gxx": "exp(1.8 * exp(-(r / 5)^2))", "gyy": "gxx", "gzz": "gxx", "trace_K": -3}
    run = offshell.run(
        space="ball", extent=30, n=32, w=1 / 3, project="matter", initial=initial, t_end=2000, dt=2
    )
    assert run.status == ("collapsed",)
    assert "having formed a horizon" in run.members["reason"][0]


def test_gradients_pass_through_the_walls():
    def result(size):
        x = torch.tensor(1 - np.cos(np.arange(8) * np.pi / 7)).view(-1, 1, 1) / 2
        unit = torch.eye(3, dtype=torch.float64).view(3, 3, 1, 1, 1) * torch.ones_like(x)
        wave = torch.tensor([0.1, 1, -1], dtype=torch.float64).view(3, 1, 1, 1, 1) * unit * x.cos()
        data = offshell.Slice(unit, size * wave, space="slab", extent=(0, 1))
        return (
            offshell.evolve(data, t_end=0.08, slicing="harmonic", tolerance=1e-10)
            .final.K.square()
            .sum()
        )

    size = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(result(size), size)
    assert slope.item() == pytest.approx(
        (result(0.10001) - result(0.09999)).item() / 2e-5, rel=1e-6
    )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (SLAB | {"method": "paper", "slicing": "harmonic"}, "Use discrete or projected"),
        (SLAB | {"slicing": "geodesic"}, "unstable in a slab"),
        (SLAB | {"slicing": "cmc"}, "no condition at a wall"),
        (SLAB | {"slicing": "harmonic", "shift": "gamma-driver"}, "shift is unstable"),
        (SLAB | {"slicing": "harmonic", "n": "auto"}, "needs a torus"),
        (SLAB | {"slicing": "harmonic", "initial": {"rho": 1}}, "no condition for a perfect fluid"),
        ({"data": "black-hole", "slicing": "fixed"}, "unstable in a shell"),
        ({"data": "black-hole", "extent": [3, 12]}, "inside a horizon"),
        (BALL | {"initial": {"phi": "y"}}, "not spherical"),
        (BALL | {"initial": {"gyy": "1 + r^2"}}, "spherical"),
        (BALL | {"initial": {"gxx": "2"}}, "regular"),
        (BALL | {"initial": LUMP, "log_metric": True}, "needs the space torus"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(settings, said):
    with pytest.raises(offshell.InputError, match=said):
        offshell.run(**settings, out="run")
    assert not Path("run").exists()


def test_a_scalar_pulse_leaves_a_slab():
    own = {"initial": {"phi": "1e-6 * exp(-(x / 0.25)^2)"}, "observe": {"left": "1e6 * std(phi)"}}
    run = offshell.run(
        space="slab", extent=[-1, 1], n=[24, 1, 1], method="free", t_end=2.2, dt=1.1, **own
    )
    assert run.members["left"][0] < 1e-3


def test_sound_leaves_a_ball():
    """The fluid is so thin that it does not gravitate."""
    initial, observe = {"rho": "1e-9 * (1 + 1e-3 * exp(-r^2))"}, {"left": "1e12 * std(rho)"}
    run = offshell.run(
        **BALL | {"n": 16},
        w=1,
        initial=initial,
        observe=observe,
        t_end=10,
        dt=1,
        slicing="geodesic",
    )
    assert run.members["left"][0] < 0.3 * run.norms["left"][0, 3]


@pytest.mark.parametrize("method", ["free", "projected"])
def test_reports_may_lie_many_hubble_times_apart(method):
    universe = {"n": 1, "w": 1 / 3, "initial": {"rho": 3, "trace_K": -3}}
    run = offshell.run(**universe, method=method, t_end=2e7, dt=1e7, accuracy=1e-4)
    assert run.norms["efolds"][0] == pytest.approx(np.log(1 + 2 * run.t) / 2, abs=1e-4)
