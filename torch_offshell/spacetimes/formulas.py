"""Initial data that is stated as formulas, on top of some other data."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.numerics.formulas.formula import (
    ArgumentError,
    Formula,
    Function,
    Scope,
    as_formula,
)
from torch_offshell.numerics.formulas.spatial import as_field, coordinates, spatial_functions
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import Grid
from torch_offshell.numerics.spectral.random_fields import random_field
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import System

RANDOM_FIELD = "random_field"
_DERIVED = ("energy", "det_g")


class InitialFormulas:
    """Evaluates each formula when it is first needed, so that they may stand in any order.

    A formula's own name stands for the `base` data's value. A name that is no field is a helper.
    If `is_guess`, the constraints will be solved afterwards.
    """

    def __init__(
        self, texts: Mapping[str, object], base: State, matter: Matter, grid: Grid, is_guess: bool
    ) -> None:
        self._formulas = dict(zip(texts, parse_all(texts), strict=True))
        self._system, self._grid, self._is_guess = System(Band(grid, 0), matter), grid, is_guess
        self._base = base.arranged(matter.slice_layout())
        self._components = self._base.layout.components
        self._constants: dict[str, Scalar] = {"kappa": matter.kappa, "Lambda": 0.0, "t": 0.0}
        self._constants |= coordinates(grid)
        self._constants |= {k: v.view(-1, 1, 1, 1) for k, v in self._system.values.items()}
        self._values: dict[str, Scalar] = {}
        self._pending: list[str] = []
        functions = spatial_functions(grid, self._mean)
        functions[RANDOM_FIELD] = Function(self._random_field, 1, 2, binds="k")
        names = {*self._constants, *self._components, *self._formulas, *_DERIVED}
        self._scope = Scope(names, self._look_up, functions)
        self._require_known_names()

    def _require_known_names(self) -> None:
        fields = [*self._components, "trace_K"]
        used = {word for name, f in self._formulas.items() for word in f.names - {name}}
        for name, formula in self._formulas.items():
            if name not in fields and (name not in used or name in (*self._constants, *_DERIVED)):
                raise unknown("initial field", name, fields)
            formula.require_known(self._scope.names, self._scope.functions)

    def state(self) -> State:
        """Return all the fields."""
        state = self._with_formulas(*(field.name for field in self._base.layout.fields))
        if "trace_K" not in self._formulas:
            return state
        return state.arranged(state.layout, K=state["K"] + state["g"] * self._trace_K() / 3)

    def _trace_K(self) -> Scalar:
        formula = self._formulas["trace_K"]
        if self._is_guess and "energy" in formula.names:
            # Without energy there is no root to take, and the solver says so for that member alone.
            hopeless = self._mean(self._look_up("energy")) <= 0
            if hopeless.any():
                self._values["energy"] = self._values["energy"].masked_fill(hopeless, 0)
        return self._look_up("trace_K")

    def _with_formulas(self, *names: str) -> State:
        """Return the base data, with the formulas of these fields applied."""
        like = self._base.packed[0]
        parts = [
            as_field(self._look_up(component), self._grid).expand_as(like)
            if field in names
            else old
            for (component, (field, _)), old in zip(
                self._components.items(), self._base.packed, strict=True
            )
        ]
        return State(self._base.layout, torch.stack(parts))

    def _stage(self, *names: str) -> Stage:
        return self._system.stage(self._system.start(self._with_formulas(*names)))

    def _mean(self, field: Tensor) -> Tensor:
        """Within a formula for the metric, the volume is that of the base data."""
        is_metric = any(self._components.get(name, ("",))[0] == "g" for name in self._pending)
        return (self._stage() if is_metric else self._stage("g")).mean(field)

    def _look_up(self, name: str) -> Scalar:
        if name in self._constants:
            return self._constants[name]
        is_own = self._pending[-1:] == [name]
        if name in self._components and (is_own or name not in self._formulas):
            field, index = self._components[name]
            return self._base[field] if index is None else self._base[field][index]
        if name in self._pending:
            circle = " → ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"The initial formulas depend on each other in a circle: {circle}.")
        if name not in self._values:
            self._pending.append(name)
            self._values[name] = self._compute(name)
            self._pending.pop()
        return self._values[name]

    def _compute(self, name: str) -> Scalar:
        if name == "det_g":
            return self._stage("g").curvature.local.det
        if name == "energy":
            matter = (field.name for field in self._system.matter_layout.fields)
            stage = self._stage("g", *matter)
            for kind in self._system.kinds:
                kind.require_usable(stage)
            densities = stage.densities
            return 0.0 * self._base["alpha"] if densities is None else densities[0]
        return self._formulas[name].checked(self._scope)

    def _random_field(self, power: Callable[[Tensor], Scalar], stream: Scalar = 0.0) -> Tensor:
        if not (isinstance(stream, float) and stream.is_integer() and 0 <= stream < 2**32):
            raise ArgumentError("the stream must be a whole number, zero or more.")
        seeds = self._constants.get("seed", torch.zeros(1, device="cpu")).flatten().tolist()

        def spectrum(k: Tensor) -> Tensor:
            values = as_field(power(k), self._grid)
            if not ((values >= 0) & values.isfinite()).all():
                raise ArgumentError("the power spectrum is negative or not finite at some k.")
            return values

        return random_field(self._grid, spectrum, [int(seed) for seed in seeds], int(stream))


def parse_all(texts: Mapping[str, object]) -> list[Formula]:
    """Parse the initial formulas, so as to see which names they use."""
    return [as_formula(f"initial.{name}", text) for name, text in texts.items()]
