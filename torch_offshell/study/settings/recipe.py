"""From a resolved study to what `evolve` would be told."""

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.evolution.assembly import Recipe
from torch_offshell.evolution.control.grids import accuracy_and_chooser
from torch_offshell.numerics.domain.space import Shape, as_shape
from torch_offshell.numerics.formulas.formula import as_formula
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.observables.histories import Histories
from torch_offshell.relativity.laws import LAWS
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.spacetimes.family import Family, grid_shape
from torch_offshell.spacetimes.spacetime import SPACETIMES
from torch_offshell.study.settings.members import Members
from torch_offshell.study.settings.model import Study

HOST = torch.device("cpu")
_TYPICAL_POINTS, _USUAL_MOST = 16, 64


def nominal_shape(study: Study, values: Members) -> Shape:
    """Return the study's grid, or if that is to be chosen a typical one."""
    if study.points:
        return as_shape(study.points)
    spacetime = SPACETIMES.get(study.data, SPACETIMES["flat"])
    own = grid_shape(spacetime, None, study.direction, study.where(values))
    return as_shape([min(n, study.max_n or n, _TYPICAL_POINTS) for n in own])


def matter_of(study: Study, values: Members, device: torch.device = HOST) -> Matter:
    """Return the matter of some members, which carries all their parameters."""
    tensors: dict[str, Tensor] = {k: torch.tensor(v, device=device) for k, v in values.items()}
    return Matter(
        kappa=study.kappa or 1.0,
        potential=study.formula(study.potential),
        scalars=study.scalars,
        parameters=tensors,
    )


def _histories(study: Study) -> Histories | None:
    if study.spectra and study.extent:
        raise InputError("spectra are sums over Fourier modes, so they need the space torus.")
    for name in (
        name for name in study.spectra if not name.isidentifier() or name in ("member", "t", "k")
    ):
        raise InputError(f"A spectrum cannot be called {name!r}. Give it another name.")
    if study.is_spherical and study.points:
        return Histories(study.points[0], {})
    fields = {
        k: as_formula(f"spectra.{k}", text) for k, text in study.formulas(study.spectra).items()
    }
    shells = max(max(study.points or [study.max_n or _USUAL_MOST]) // 2, 1)
    return Histories(shells, fields) if fields else None


def recipe_of(
    study: Study, method: str, values: Members, size: int, device: torch.device = HOST
) -> Recipe:
    """Return the recipe of `size` members that have this method and these parameters.

    The box is the first one's.
    """
    matter, origin = matter_of(study, values, device), Origin((), ())
    if study.data in SPACETIMES:
        family = Family(SPACETIMES[study.data], matter.values, study.direction)
        origin = family.origin(matter, bool(study.initial))
    make, defaults = LAWS.named(study.law or "decay")
    assert study.dt and study.box, "The study is resolved."
    accuracy, chooser = accuracy_and_chooser(
        study.accuracy, not study.points, study.max_n, study.filter
    )
    return Recipe(
        size=size,
        dt=study.dt,
        space=study.where(values),
        device=device,
        scheme=study.scheme,
        accuracy=accuracy,
        substeps=study.substeps or 1,
        chooser=chooser,
        compile=study.compile,
        project=study.project,
        remove_momentum=bool(study.remove_momentum),
        log_metric=bool(study.log_metric),
        histories=_histories(study),
        origin=origin,
        matter=matter,
        method=method,
        law=make(**{name: value for name, value in matter.values.items() if name in defaults}),
        law_h=study.formula(study.law_h),
        law_m=study.formula(study.law_m),
        slicing=study.formula(study.slicing),
        shift=study.formula(study.shift),
        filter=study.filter,
        solver=Solver(study.tolerance, max_iterations=study.max_iterations),
        preconditioner=study.preconditioner,
        correction=study.correction,
        observe=study.formulas(study.observe),
        until=study.formula(study.until),
        events=study.formulas(study.events),
    )
