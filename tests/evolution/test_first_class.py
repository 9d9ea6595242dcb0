import runpy

import pytest
import torch

import torch_offshell as offshell
from tests.support import ROOT, relative_error, stage_of
from torch_offshell.evolution.first_class import Theory
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.relativity import adm
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.stage import Stage


@pytest.fixture(scope="module")
def maxwell():
    return runpy.run_path(str(ROOT / "docs/examples/maxwell.py"))


def test_the_gauss_violation_follows_the_law_and_the_waves_are_untouched(maxwell):
    assert maxwell["status"] == ("finished",)
    assert maxwell["off_the_law"] < 1e-6
    assert maxwell["wave_change"] < 1e-12


def test_a_system_on_its_constraint_surface_and_a_broken_member(maxwell):
    fields = maxwell["final"].clone()
    fields[:, 0] = maxwell["curl"](fields[:, 0])
    functions = [maxwell[name] for name in ("rhs", "gauss", "directions", "law")]
    batch = torch.cat([fields, fields * torch.nan])
    final, status = offshell.evolve_system(batch, *functions, t_end=0.1, dt=0.05)
    assert status == ("finished", "unstable")
    assert maxwell["gauss"](final[:1]).abs().max() < 1e-12


def test_a_violation_that_no_direction_reaches_is_unsolved():
    fields = torch.ones(1, 2, dtype=torch.float64)
    functions = torch.zeros_like, lambda f: f[:, :1], lambda f, u: 0 * f * u, lambda C, f: -C
    final, status = offshell.evolve_system(fields, *functions, t_end=1, dt=0.5)
    assert status == ("unsolved",)
    assert torch.equal(final, fields)


def test_the_einstein_equations_put_through_it_give_the_tuned_correction():
    data = offshell.initial_data(n=(1, 1, 25), eps1=0.1, A=0.1, device="cpu")
    data = offshell.evolve(data, t_end=0.2, method="free").final
    stage = stage_of(data, "geodesic", "zero", solver=Solver(1e-10))

    def at(fields):
        return Stage(stage.system, fields.transpose(0, 1).contiguous())

    def directions(fields, u):
        operator, u = LinearisedConstraints(at(fields)), u.transpose(0, 1).contiguous()
        nothing = torch.zeros_like(stage.packed)
        return operator.correct(nothing, u, operator.apply(u)[1]).transpose(0, 1)

    theory = Theory(
        lambda fields: adm.field_rates(at(fields)).transpose(0, 1),
        lambda fields: at(fields).constraints.transpose(0, 1),
        directions,
        lambda C, fields: -0.4 * C,
        tolerance=1e-9,
    )
    fields = stage.packed.transpose(0, 1).contiguous()
    general, _ = theory.rates(fields, theory.round_off(fields, 0.04), Extrapolator(), 200)
    tuned, old = METHODS["paper"]().slope(stage).rates, adm.field_rates(stage)
    assert relative_error(general.transpose(0, 1) - old, tuned - old) < 1e-6
