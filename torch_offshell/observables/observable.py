"""What an observable is, the registry of them, and the probe that evaluates them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_offshell.names import TABLE
from torch_offshell.numerics.formulas.formula import Scope
from torch_offshell.numerics.formulas.spatial import coordinates, spatial_functions
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.registry import Registry
from torch_offshell.relativity.stage import Stage

Measure = Callable[["Probe"], Tensor]
Result = TypeVar("Result")


class Observable(NamedTuple):
    """A function of the slice, which PyTorch must be able to differentiate.

    It returns a number (member, 1, 1, 1) or a field (member, nx, ny, nz), after `rank` indices.
    One that `is_spherical` exists only in a shell or a ball.
    """

    function: Measure
    rank: int = 0
    is_spherical: bool = False


OBSERVABLES: Registry[Observable] = Registry("observable", __package__)


def observable(function: Measure) -> Measure:
    """Register a function as the observable of its name."""
    OBSERVABLES.add(function.__name__, Observable(function))
    TABLE["observable"][function.__name__] = "a built-in observable"
    return function


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, giving zero with a finite derivative where the denominator is zero."""
    return numerator / torch.where(denominator == 0, torch.inf, denominator)


class Probe:
    """Looks names up on one stage, and computes each only once.

    A name is, in this order, one of `extra`, a parameter, a field's component, a coordinate, `t`,
    `kappa` or an observable. So a new observable never changes what a user's name means.
    """

    def __init__(self, stage: Stage, extra: Mapping[str, Tensor] | None = None) -> None:
        self.stage = stage
        self.extra = dict(extra or {})
        self._results: dict[object, Any] = {}

    def without_extra(self) -> Probe:
        """Return a probe that shares what this one computes, but not its own names."""
        other = Probe(self.stage)
        other._results = self._results
        return other

    def once(self, function: Callable[[Probe], Result]) -> Result:
        """Return function(self), which is called only the first time."""
        if function not in self._results:
            self._results[function] = function(self)
        result: Result = self._results[function]
        return result

    def __getitem__(self, name: str) -> Tensor:
        """Return an observable."""
        return self.once(OBSERVABLES[name].function)

    @cached_property
    def _components(self) -> dict[str, tuple[str, int | None]]:
        return self.stage.system.evolved.with_gauge().components

    def look_up(self, name: str) -> Scalar:
        """Return what a name means in a formula."""
        stage = self.stage
        if name in self.extra:
            return self.extra[name]
        if name in stage.system.values:
            return stage.parameter(name)
        if name in self._components:
            field, index = self._components[name]
            return stage.field(field) if index is None else stage.field(field)[index]
        if name == "t":
            return stage.t
        constants = coordinates(stage.domain) | {"kappa": stage.system.matter.kappa, "Lambda": 0.0}
        constants["r"] = constants["x"]
        return constants[name] if name in constants else self[name]

    def scope(self) -> Scope:
        """Return all that a formula may use on this stage."""
        stage = self.stage
        scalars = (
            name
            for name, entry in OBSERVABLES.items()
            if not entry.rank and entry.is_spherical <= stage.domain.space.is_spherical
        )
        names = {*self.extra, *stage.system.values, *self._components, *scalars}
        names |= {
            *coordinates(stage.domain),
            "t",
            "kappa",
            "Lambda",
            *["r"] * stage.domain.space.is_spherical,
        }
        return Scope(names, self.look_up, spatial_functions(stage.system.band, stage.mean))
