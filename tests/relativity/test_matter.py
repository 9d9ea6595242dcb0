import math
import runpy

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import (
    ROOT,
    constraints_of,
    curved_slice,
    fitted_order,
    relative_error,
    smooth,
    stage_of,
)
from torch_offshell.relativity import adm, brown_lowe
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.stage import Stage

CORRECTED = [name for name in METHODS if METHODS[name].imposes_law]
PLATEAU = "3 * (1 - exp(-sqrt(2/3) * phi))^2"


def with_everything(seed, n, size=0.01, w=0.3, m=0.7):
    """Two scalars, a moving fluid and Λ, with no symmetry and violated constraints."""
    data, waves = curved_slice(seed, n, size, gauge=True), 3 * size * smooth(seed + 7, (8,), n)
    names = ("phi", "phi_dot", "chi", "chi_dot", "rho", "vx", "vy", "vz")
    fields = dict(zip(names, waves, strict=True))
    fields |= {"phi": 0.3 + fields["phi"], "rho": 0.1 * (1 + fields["rho"])}
    matter = offshell.Matter(
        kappa=1.5,
        Lambda=0.1,
        w=w,
        scalars=["phi", "chi"],
        potential="m^2 * phi^2 / 2 + cosh(chi) * phi^2",
        parameters={"m": m},
    )
    K = data.K - 0.4 * data.g
    return offshell.Slice(data.g, K, data.alpha, data.beta, data.box, matter=matter, fields=fields)


@pytest.mark.parametrize("w", [0, 0.3, 1])
def test_the_matters_equations_conserve_its_stress_energy(w):
    """Only then do the constraints evolve by the same identity as in vacuum."""
    stage = stage_of(with_everything(0, 22, w=w))
    rates = adm.all_rates(stage)
    _, wanted = torch.func.jvp(
        lambda f: Stage(stage.system, f).constraints, (stage.packed,), (rates,)
    )
    assert relative_error(brown_lowe.old_constraint_rates(stage), wanted) < 1e-8
    found = stage.constraint_tangent(adm.field_rates(stage), adm.matter_rates(stage))
    assert relative_error(found, wanted) < 1e-12


def test_the_densities_agree_with_plain_einsum():
    data = with_everything(1, 6, size=0.03)
    f, g = {name: field[0] for name, field in data.fields.items()}, data.g[0]
    stage, inverse = stage_of(data), g.permute(2, 3, 4, 0, 1).inverse()
    v = torch.stack([f["vx"], f["vy"], f["vz"]])
    lorentz_squared = 1 / (1 - torch.einsum("ab...,a...,b...->...", g, v, v))
    energy = f["rho"] * (1.3 * lorentz_squared - 0.3) + 0.1 / 1.5
    energy += f["phi"] ** 2 * (0.49 / 2 + f["chi"].cosh())
    momentum = 1.3 * f["rho"] * lorentz_squared * torch.einsum("ab...,b...->a...", g, v)
    for name in ("phi", "chi"):
        d = stage.domain.gradient(f[name])
        energy += (f[f"{name}_dot"] ** 2 + torch.einsum("...ab,a...,b...->...", inverse, d, d)) / 2
        momentum -= f[f"{name}_dot"] * d
    torch.testing.assert_close(stage.densities[:, 0], torch.cat([energy[None], momentum]))


@pytest.mark.parametrize("method", CORRECTED)
def test_with_matter_the_law_holds_point_by_point(method):
    data, law = with_everything(2, 14, size=0.005), offshell.decay(2, 1)
    final = offshell.evolve(data, t_end=0.12, method=method, slicing="cosmic", law=law).final
    before, after = constraints_of(data), constraints_of(final)
    assert relative_error(after[0], before[0] * math.exp(-0.24)) < 1e-3
    # The mean of M_a is held by the matter's net momentum.
    before, after = (C[1:] - C[1:].mean((2, 3, 4), keepdim=True) for C in (before, after))
    assert relative_error(after, before * math.exp(-0.12)) < 1e-3


@pytest.mark.parametrize("name", ["scalar-wave", "dust-wave"])
@pytest.mark.parametrize(
    ("direction", "method"), [("x", "free"), ("y", "paper"), ("z", "discrete")]
)
def test_the_exact_solutions_converge_in_time_and_in_space(name, direction, method):
    def error(points, dt, t_end):
        n = [points if axis == direction else 1 for axis in "xyz"]
        data = offshell.initial_data(name, n=n, direction=direction)
        return offshell.evolve(data, t_end=t_end, dt=dt, method=method).norms["error"][0, -1].item()

    errors = [error(32, dt, 0.16) for dt in (0.04, 0.02)]
    assert fitted_order([0.04, 0.02], errors) == pytest.approx(4, abs=0.25)
    coarse, middle, fine = (error(n, 0.004, 0.02) for n in (8, 12, 24))
    assert fine < min(1e-8, middle / 100)
    assert middle < coarse / 10


@pytest.mark.parametrize("w", [0, 1 / 3, 1])
def test_a_uniform_fluid_follows_friedmanns_equation(w):
    guess = offshell.initial_data("flat", n=1, initial={"rho": 3}, w=w)
    result = offshell.evolve(offshell.project(guess).slice, t_end=1, dt=0.01)
    power = 1.5 * (1 + w)
    efolds = (1 + power * result.t).log() / power
    torch.testing.assert_close(result.norms["efolds"][0], efolds, atol=1e-6, rtol=0)
    wanted = 3 * (-2 * power * efolds).exp()
    torch.testing.assert_close(result.norms["mean_energy"][0], wanted, rtol=1e-5, atol=0)


def test_a_linear_mode_of_dust_grows_as_the_scale_factor():
    initial = {
        "Phi": "1e-6 * sin(x)",
        "gxx": "1 - 10/3 * Phi - 4/3 * dx(dx(Phi))",
        "gyy": "1 - 10/3 * Phi",
        "gzz": "gyy",
        "kxx": "2/3 * dx(dx(Phi))",
        "rho": "3 + 2 * laplacian(Phi)",
        "trace_K": -3,
    }
    data = offshell.initial_data("flat", n=(12, 1, 1), initial=initial)
    norms = offshell.evolve(
        data, t_end=2, dt=0.025, observe={"size": "rms(density_contrast)"}
    ).norms
    assert norms["efolds"][0, -1] > 0.9
    assert relative_error(norms["size"] / norms["size"][0, 0], norms["efolds"].exp()) < 1e-5


def test_sound_in_radiation_travels_at_its_speed():
    initial = {"rho": "1 + 1e-6 * cos(x)"}
    matter = offshell.Matter(kappa=1e-14, w=1 / 3)
    data = offshell.initial_data("flat", n=(8, 1, 1), initial=initial, matter=matter)
    final = offshell.evolve(data, t_end=2, dt=0.1, method="free").final
    found = (final.fields["rho"][0, 0, 0, 0].item() - 1) / 1e-6
    assert found == pytest.approx(math.cos(2 / math.sqrt(3)), rel=1e-4)


@pytest.mark.parametrize(("w", "speed", "when"), [(0, 0.2, 5), (1 / 3, 0.3, 8.5)])
def test_shell_crossing_or_a_shock_ends_that_member_alone(w, speed, when):
    """Streams of dust cross at t = 1 / (k v). A standing sound wave breaks somewhat later."""
    matter, initial = offshell.Matter(kappa=1e-14, w=w), {"rho": 1, "vx": "speed * sin(x)"}
    data = offshell.initial_data(
        "flat", n=(64, 1, 1), matter=matter, initial=initial, speed=[speed, 0.01]
    )
    result = offshell.evolve(data, t_end=11, dt=0.25, method="free")
    assert result.status == ("collapsed", "finished")
    assert "shell crossing or a shock" in result.reason[0]
    assert result.t_final[0].item() == pytest.approx(when, rel=0.25)


def test_grchombos_example_has_its_mean_energy():
    matter = offshell.Matter(kappa=8 * math.pi, potential="(2 * pi * phi)^2 / 2")
    initial = {"phi": "0.00777635 * sin(2*pi*x)", "trace_K": "-sqrt(3 * kappa * energy)"}
    data = offshell.initial_data("flat", n=(16, 1, 1), box=1, matter=matter, initial=initial)
    norms = offshell.evolve(data, t_end=2, dt=0.025, slicing="cosmic", until="efolds > 0.125").norms
    efolds, energy = (norms[k][0, norms["efolds"][0].isfinite()] for k in ("efolds", "mean_energy"))
    assert np.interp(0.1206, efolds, energy) == pytest.approx(7.742e-4, rel=0.005)


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_project_solves_from_a_flat_guess_and_keeps_the_matter_and_the_sign(sign):
    initial = {"phi": "5.8 + 0.3 * (cos(2*pi*x/Lx) + cos(2*pi*y/Ly))", "trace_K": sign}
    matter = offshell.Matter(potential=PLATEAU)
    guess = offshell.initial_data("flat", n=(20, 20, 1), box=0.2, matter=matter, initial=initial)
    result = offshell.project(guess)
    assert result.reason == ("",)
    assert offshell.measure(result.slice, "relative_h").item() < 1e-9
    assert offshell.measure(result.slice, "sign(mean_K)").item() == (sign or -1)
    assert torch.equal(result.slice.fields["phi"], guess.fields["phi"])


@pytest.mark.parametrize("slicing", ["cmc", "cmc-log"])
def test_cmc_keeps_k_uniform_on_its_clock(slicing):
    initial = {"phi": "0.15 * cos(x)", "phi_dot": "-2.4 + 0.5 * cos(x)", "trace_K": 1}
    matter = offshell.Matter(potential="-0.1 * exp(-5 * phi)")
    guess = offshell.initial_data("flat", n=(24, 1, 1), matter=matter, initial=initial)
    observe = {"spread": "std(trace_K) / mean_K", "lapse": lambda at: at.alpha.mean((1, 2, 3))}
    t_end = 0.15 if slicing == "cmc" else 1.5
    norms = offshell.evolve(
        offshell.project(guess).slice, t_end=t_end, dt=t_end / 20, slicing=slicing, observe=observe
    ).norms
    growth = (norms["mean_K"][0, -1] / norms["mean_K"][0, 0]).log().item()
    assert norms["spread"][0, -1] < 0.5 * norms["spread"][0, 0]
    if slicing == "cmc":
        assert (norms["lapse"] - 1).abs().max() < 1e-14 < 0.5 < growth
    else:
        assert growth == pytest.approx(1.5, rel=1e-2)


def test_a_failed_solve_for_the_lapse_ends_that_member_alone():
    data = offshell.initial_data(n=8, A=0.5, eps1=[0, 0.3], eps2=0)
    options = {"method": "free", "slicing": "cmc", "max_iterations": 1, "tolerance": 1e-12}
    result = offshell.evolve(data, t_end=0.08, **options)
    assert result.status == ("finished", "unsolved")
    assert "solve for the lapse failed" in result.reason[1]


def test_the_shares_sum_to_one_on_a_solution_and_kasner_has_its_weyl_tensor():
    dust = offshell.initial_data("dust-wave")
    total = "omega_matter + omega_lambda + omega_curvature + omega_backreaction"
    assert offshell.measure(dust, total).item() == pytest.approx(1, abs=1e-12)
    assert offshell.measure(dust, "max(magnetic_weyl_squared)").item() < 1e-24  # It is silent.
    kasner = offshell.initial_data("kasner", kasner_u=2.0, device="cpu")
    p = torch.tensor([-2, 3, 6], dtype=torch.float64) / 7
    electric = offshell.measure(kasner, "electric_weyl")[0, :, :, 0, 0, 0]
    torch.testing.assert_close(electric, torch.diag(p * (1 - p)))
    assert offshell.measure(kasner, "buchert_Q").item() == pytest.approx(-2 / 3)


def test_a_plane_wave_has_equal_electric_and_magnetic_parts():
    wave = offshell.initial_data("linear-wave", direction="xy", amplitude=1e-6)
    E, B = (offshell.measure(wave, f"{part}_weyl_squared") for part in ("electric", "magnetic"))
    assert relative_error(B, E) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_gradients_reach_the_matters_parameters_and_fields(method):
    def loss(p):
        data = with_everything(3, (8, 1, 7), w=p[0], m=p[1])
        data.fields["phi"] = data.fields["phi"] + p[2] * data.fields["vx"]
        observe = {"own": "m * exp(efolds) * mean(electric_weyl_squared + rho)"}
        options = {"t_end": 0.2, "dt": 0.1, "tolerance": 1e-11, "slicing": "cmc"}
        norms = offshell.evolve(data, method=method, observe=observe, **options).norms
        return sum(norms[name].sum() for name in ("own", "efolds", "relative_m", "mean_energy"))

    point = torch.tensor([0.3, 0.7, 0.1], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(point), point)
    with torch.no_grad():
        move = 1e-5 * torch.tensor([1.0, -0.5, 20.0], dtype=torch.float64)
        wanted = (loss(point + move) - loss(point - move)).item() / 2
    assert (gradient @ move).item() == pytest.approx(wanted, rel=1e-5)


def test_the_examples_gradient_of_the_efolds_is_right():
    assert runpy.run_path(str(ROOT / "docs/examples/efolds_gradient.py"))["error"] < 1e-5
