"""From what was asked to the equations. `evolve` and a study both come through here."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.evolution.control.grids import GridChooser
from torch_offshell.evolution.control.steps import require_accuracy
from torch_offshell.evolution.formulas import FormulaLapse, FormulaLaw, FormulaShift
from torch_offshell.evolution.monitoring.advice import require_thin_axes_uniform
from torch_offshell.evolution.refusals import require_supported, require_walls_usable
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.names import meaning, taken
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.band import PAPER_FILTER
from torch_offshell.numerics.domain.fourier_band import band_of
from torch_offshell.numerics.domain.space import Shape, Space
from torch_offshell.numerics.domain.walled import domain_of
from torch_offshell.numerics.formulas.formula import as_formula
from torch_offshell.numerics.schemes.scheme import SCHEMES
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.observables.columns import Column, Columns
from torch_offshell.observables.histories import Histories
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.correction.solver import Options
from torch_offshell.relativity.correction.torus.preconditioners import PRECONDITIONERS
from torch_offshell.relativity.gauges.bona_masso import BonaMasso
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS, Gauge
from torch_offshell.relativity.gauges.prescribed import Prescribed, PrescribedLapse
from torch_offshell.relativity.gauges.stationary import Stationary
from torch_offshell.relativity.geometry import Geometry
from torch_offshell.relativity.laws import LAWS, Decay, Law, LawFunction, decay, default_law
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.slices.checks import require
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System

Function = Callable[[Geometry], Tensor]
Slicing = str | BonaMasso | Function
Shift = str | Function
Watch = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Wraps each function through which a user's tensors can reach the equations."""

_SOLVE_BESIDE_ACCURACY, _LEAST_TOLERANCE = 0.01, 1e-11


def scheme_name(given: str | None, accuracy: float | None) -> str:
    """Return the scheme that was asked for, or else the default."""
    return SCHEMES.spelling(given or ("rk4" if accuracy is None else "dop853"))


def usual_method(space: str, log_metric: bool) -> str:
    """Return the default method. In a ball the correction is dearer, and fails on coarser grids."""
    return "free" if space == "ball" else "projected" if log_metric else "discrete"


def _unwatched(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


@dataclass(frozen=True)
class Recipe:
    """What was asked of an ensemble of `size`, on any grid. `evolve` describes the attributes."""

    size: int
    dt: float
    space: Space
    device: torch.device
    origin: Origin
    matter: Matter
    method: str = "discrete"
    scheme: str | None = None
    accuracy: float | None = None
    substeps: int = 1
    chooser: GridChooser | None = None
    compile: str = "off"
    project: bool | str = False
    remove_momentum: bool = False
    log_metric: bool = False
    law: LawFunction | None = None
    law_h: str | None = None
    law_m: str | None = None
    slicing: Slicing | None = None
    shift: Shift | None = None
    filter: int = PAPER_FILTER
    solver: Solver = field(default_factory=Solver)
    preconditioner: str = "fourier"
    correction: str = "every-mode"
    watch: Watch = _unwatched
    observe: Mapping[str, str | Function] = field(default_factory=dict)
    until: str | None = None
    histories: Histories | None = None
    events: Mapping[str, str] = field(default_factory=dict)

    @property
    def imposes_law(self) -> bool:
        """Whether the method makes the constraints follow the law."""
        return METHODS.named(self.method).imposes_law

    @property
    def keeps_symmetry(self) -> bool:
        """Whether no function or formula of the user's can tell one place from another."""
        given = (
            self.slicing,
            self.shift,
            self.law_h,
            self.law_m,
            self.until,
            *self.observe.values(),
            *self.events.values(),
        )
        texts = [text for text in given if isinstance(text, str)]
        names = {name for text in texts for name in re.findall(r"\w+", text)}
        tells = any(map(callable, given)) or bool(names & {"x", "y", "z", "power"})
        return self._has_built_in_law and not tells and not self.histories

    @property
    def _has_built_in_law(self) -> bool:
        return getattr(self.law or decay, "__module__", None) == decay.__module__

    def stepper(self, shape: Shape, times: Array) -> Stepper:
        """Build the equations on a grid of this shape."""
        domain, solver = (
            domain_of(shape, self.space, self.device, self.compile != "off"),
            self.solver,
        )
        watch = self.watch
        if self.accuracy is not None:
            require_accuracy(self.accuracy)
            # A solve's error is noise in the slopes, which no smaller step would remove.
            wanted = max(_SOLVE_BESIDE_ACCURACY * self.accuracy, _LEAST_TOLERANCE)
            if METHODS.named(self.method).solves_in_stages:
                solver = replace(solver, tolerance=min(solver.tolerance, wanted))
        if self.preconditioner not in PRECONDITIONERS:
            raise unknown("preconditioner", self.preconditioner, PRECONDITIONERS)
        origin = self.origin
        slicing = origin.slicings[0] if self.slicing is None else self.slicing
        shift = origin.shifts[0] if self.shift is None else self.shift
        spelling = SLICINGS.find(slicing) or str(slicing).replace(" ", "")
        knows_error, lapse = origin.holds_in(spelling, SHIFTS.find(shift)), _slicing(slicing, watch)
        if domain.kind == "shell" and lapse.is_evolved:
            lapse = Stationary(lapse, origin.static and watch(origin.static))
        system = System(
            band=band_of(domain, self.filter),
            matter=self.matter,
            slicing=lapse,
            shift=_shift(shift, watch),
            solver=solver,
            exact=watch(origin.exact) if origin.exact else None,
            feeds_exact=knows_error and domain.kind == "slab",
            is_static=origin.static is not None,
            log_metric=self.log_metric,
            pick=watch(Selection.pick),
        )
        require_supported(
            system, METHODS.spelling(self.method), bool(self.chooser), self.preconditioner
        )
        scheme, columns = (
            SCHEMES.named(scheme_name(self.scheme, self.accuracy)),
            self._columns(watch),
        )
        options = Options(self.preconditioner, self.correction == "every-mode")
        return Stepper(
            system,
            METHODS.named(self.method)(self._law(watch), options),
            scheme,
            columns,
            knows_error,
            times,
            self.dt,
            self.size,
            self.accuracy,
            self.compile,
            self.substeps,
        )

    def _law(self, watch: Watch) -> Law:
        usual, parameters = default_law(bool(self.matter.kinds()), self.origin.exact is not None)
        law = self.law or LAWS[usual].make(**parameters)
        if self.law_h is None and self.law_m is None:
            return Law(watch(law), watch(law.rates) if isinstance(law, Decay) else None)
        formulas = {"law_h": self.law_h, "law_m": self.law_m}
        parsed = (None if text is None else as_formula(k, text) for k, text in formulas.items())
        return FormulaLaw(watch(law), None, *parsed)

    def _columns(self, watch: Watch) -> Columns:
        own: dict[str, Column] = {}
        for name, given in self.observe.items():
            if meaning(name, "diagnostic", "standard") and str(given).strip() == name:
                continue  # It is recorded anyway.
            if other := meaning(name, "diagnostic", "standard", "key"):
                raise taken(name, "an observable of yours", other)
            if not str(name).isidentifier():
                raise InputError(
                    f"An observable cannot be called {name!r}. Use letters, digits and _."
                )
            own[name] = _column(watch(given)) if callable(given) else as_formula(name, given)
        of_space = ["wall_h", "wall_m"] * bool(self.space.extent) + [
            "horizon_mass"
        ] * self.space.is_spherical
        if "until" in self.events:
            raise taken("until", "an event of yours", "the event that ends a member")
        conditions = {
            name: as_formula(f"events.{name}", text) for name, text in self.events.items()
        }
        conditions |= {} if self.until is None else {"until": as_formula("until", self.until)}
        return Columns(own, conditions, tuple(of_space), self.histories)


def _column(function: Function) -> Column:
    return lambda at: function(Geometry(at.stage))


def _gauge(name: str, function: Function, watch: Watch) -> Gauge:
    watched = watch(function)
    return (PrescribedLapse if name == "alpha" else Prescribed)(
        name, lambda stage: watched(Geometry(stage))
    )


def _slicing(slicing: Slicing, watch: Watch) -> Gauge:
    if isinstance(slicing, BonaMasso):
        return BonaMasso(watch(slicing.f))
    if callable(slicing):
        return _gauge("alpha", slicing, watch)
    return SLICINGS.named(slicing) if SLICINGS.find(slicing) else FormulaLapse(str(slicing))


def _shift(shift: Shift, watch: Watch) -> Gauge:
    if callable(shift):
        return _gauge("beta", shift, watch)
    return FormulaShift(shift) if FormulaShift.suits(shift) else SHIFTS.named(shift)


def require_runnable(stage: Stage, is_guess: bool = False) -> None:
    """Refuse first slices that the filter would flatten, or whose time would not advance."""
    require_thin_axes_uniform(stage)
    require_walls_usable(stage)
    if not (stage.system.slicing.may_fail or (is_guess and stage.system.slicing.reads_slice)):
        require("The lapse must be above zero, but it is not", stage.alpha > 0)


@torch.no_grad()
def try_out(stepper: Stepper, stage: Stage, is_guess: bool = False) -> None:
    """Call each of the user's functions and formulas, so that mistakes show before any work.

    On a guess, whose constraints are still to be solved, an observable need not be finite.
    """
    system = stepper.system
    for name in system.values:
        stage.parameter(name)
    if system.exact:
        system.exact(stage.domain, stage.members.indices, stage.times)
    for gauge in (system.slicing, system.shift):
        gauge.require_usable(stage)
    require_runnable(stage, is_guess)
    stepper.method.law.require_usable(stage)
    stepper.observables.require_usable(Probe(stage), finite=not is_guess)
