"""Whatever is registered works, so that a new file is tested without a new test."""

import tomllib

import pytest
import torch

import torch_offshell as offshell
from tests.support import fitted_order, stage_of
from torch_offshell.numerics.schemes.scheme import SCHEMES
from torch_offshell.observables.observable import OBSERVABLES, Probe
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.laws import LAWS
from torch_offshell.relativity.matter.matter import KINDS
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.stage import Stage
from torch_offshell.spacetimes.spacetime import SPACETIMES
from torch_offshell.study.bundled import bundled_studies
from torch_offshell.study.settings.values import parse_values

CHOICES = {"method": METHODS, "slicing": SLICINGS, "shift": SHIFTS}


@pytest.mark.parametrize(("key", "name"), [(k, name) for k in CHOICES for name in CHOICES[k]])
def test_every_method_and_gauge_evolves_a_solution_along_the_constraint_surface(key, name):
    data = offshell.initial_data("gowdy-expanding")
    result = offshell.evolve(data, t_end=0.004, dt=0.002, **{key: name.upper()})
    assert result.status == ("finished",)
    assert max(result.norms["relative_h"].max(), result.norms["relative_m"].max()) < 1e-6
    # No gauge changes the rate at which the volume grows, ⟨α K⟩, by much in so short a time.
    rate = offshell.measure(result.final, "-mean(alpha * trace_K) / 3").item()
    assert abs(rate) > 0.01 and result.norms["efolds"][0, -1] == pytest.approx(
        0.004 * rate, rel=0.1
    )


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_matter_conserves_its_stress_energy(name):
    """Otherwise the constraints would not stay solved."""
    kind = KINDS[name]
    switched = (
        {"potential": "phi^2"} if name == "scalars" else {"parameters": {kind.parameters[0]: 0.3}}
    )
    matter = offshell.Matter(**switched)
    initial = {
        part: f"0.2 + 0.05 * cos(x + {i})" for i, part in enumerate(matter.layout().components)
    }
    data = offshell.initial_data("flat", n=(32, 1, 1), matter=matter, initial=initial)
    solved = offshell.project(data, remove_momentum=True).slice
    result = offshell.evolve(solved, t_end=0.2, dt=0.02, method="free", slicing="harmonic")
    assert result.norms["efolds"][0, -1] > 0.02
    assert max(result.norms["relative_h"].max(), result.norms["relative_m"].max()) < 1e-6


@pytest.mark.parametrize("name", LAWS)
def test_every_law_is_followed(name):
    run = offshell.run(law=name.upper(), n=(1, 1, 20), A=0.3, eps1=0.1, t_end=0.04, dt=0.02)
    found = torch.tensor(run.l2_h[0, -1] / run.l2_h[0, 0]).log() / 0.04
    assert found.item() == pytest.approx(run.norms["law_rate_h"][0, 1], rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_has_its_order_and_is_stable_at_its_limit(name):
    scheme, one = SCHEMES[name], torch.ones(1, dtype=torch.complex128)

    def growth(z):
        return 1 + scheme.increment_(lambda _, y: z * y, one, z * one, one).item()

    steps = [0.4, 0.3]
    errors = [abs(growth(1j * h) - torch.e ** (1j * h)) for h in steps]
    assert fitted_order(steps, errors) == pytest.approx(scheme.order + 1, abs=0.1)
    assert abs(growth(1j * scheme.courant_limit)) <= 1
    assert abs(growth(-scheme.rate_limit) * torch.e**scheme.rate_limit - 1) < 2e-4
    assert [sum(row) for row in scheme.matrix] == pytest.approx(scheme.nodes)


@pytest.mark.parametrize("name", SPACETIMES)
def test_every_spacetime_evolves_as_its_exact_solution_says(name):
    result = offshell.evolve(offshell.initial_data(name.upper()), t_end=0.01)
    assert result.status == ("finished",)
    assert (result.norms["error"].max() < 1e-4) == SPACETIMES[name].is_exact


@pytest.mark.parametrize("name", bundled_studies())
def test_every_bundled_study_runs(name):
    own = tomllib.loads(bundled_studies()[name].read_text(encoding="utf-8")).get("parameters", {})
    last = {key: parse_values(key, values)[-1] for key, values in own.items()}
    assert set(offshell.run(name, t_end=0.01, parameters=last).status) == {"finished"}


@pytest.mark.parametrize("name", OBSERVABLES)
def test_every_observable_has_its_shape_and_a_gradient(name):
    options = {"matter": offshell.Matter(potential="phi^2", Lambda=1), "initial": {"phi": "sin(x)"}}
    data = offshell.initial_data(n=(6, 7, 8), A=[0.1, 0.2], noise=1e-3, **options)
    if OBSERVABLES[name].is_spherical or name.startswith("wall_"):
        data = offshell.initial_data(
            "black-hole",
            n=12,
            mass=[1, 1.1],
            extent=(1.7, 9),
            initial={"phi": "0.01 / r"},
        )
    stage = stage_of(data)
    packed = stage.packed.requires_grad_()
    members = stage.members._replace(first_volume=torch.ones(2, 1, 1, 1))
    value = Probe(Stage(stage.system, packed, members))[name]
    assert value.shape[: OBSERVABLES[name].rank + 1] == (3,) * OBSERVABLES[name].rank + (2,)
    assert value.shape[-3:] in ((1, 1, 1), data.n)
    (gradient,) = torch.autograd.grad(value.square().sum(), packed)
    assert 0 < gradient.abs().max() < torch.inf
