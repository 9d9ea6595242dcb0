"""Initial data that is stated as formulas, on top of some other data."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial

import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.names import taken, warn_of_clash
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.fourier_band import band_of
from torch_offshell.numerics.domain.random_fields import random_field
from torch_offshell.numerics.domain.transverse import transverse_trace_free, wave_vectors
from torch_offshell.numerics.formulas.formula import Formula, Scope, as_formula
from torch_offshell.numerics.formulas.functions import CONSTANTS, ArgumentError, Function
from torch_offshell.numerics.formulas.spatial import (
    WEIGHTED,
    as_field,
    coordinates,
    spatial_functions,
)
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import System
from torch_offshell.relativity.tensors import PAIRS, unpack

RANDOM_FIELD = "random_field"
_WAVES = tuple(f"random_wave_{'xyz'[a]}{'xyz'[b]}" for a, b in PAIRS)
RANDOM = (RANDOM_FIELD, *_WAVES)
"""The functions that use the seed."""


class InitialFormulas:
    """Evaluates each formula after those that it needs, so that they may stand in any order.

    A formula's own name stands for the `base` data's value. A name that is no field is a helper.
    If `is_guess`, the constraints will be solved afterwards.
    """

    def __init__(
        self,
        texts: Mapping[str, object],
        base: State,
        matter: Matter,
        domain: Domain,
        is_guess: bool,
    ) -> None:
        self._formulas = dict(zip(texts, parse_all(texts), strict=True))
        self._system, self._domain, self._is_guess = (
            System(band_of(domain, 0), matter),
            domain,
            is_guess,
        )
        self._base = base.arranged(matter.slice_layout())
        self._components = self._base.layout.components
        self._given: dict[str, Scalar] = {"kappa": matter.kappa, "t": 0.0, **coordinates(domain)}
        self._given |= {k: v.view(-1, 1, 1, 1) for k, v in self._system.values.items()}
        of_matter = [field.name for field in self._system.matter_layout.fields]
        derived = {"det_g": ["g"], "energy": ["g", *of_matter], "Lambda": []}
        derived |= {"ricci_scalar": ["g"], "shear_squared": ["g", "K"]}
        derived |= {"r": []} if domain.space.is_spherical else {}
        own = {*self._given, *self._components, *self._formulas}
        self._derived = {name: fields for name, fields in derived.items() if name not in own}
        self._values: dict[str, Scalar] = {}
        self._current = ""
        functions = spatial_functions(self._system.band, self._mean)
        functions[RANDOM_FIELD] = Function(self._random_field, 1, 2, binds="k")
        functions |= {
            name: Function(partial(self._random_wave, slot), 1, 2, binds="k")
            for slot, name in enumerate(_WAVES)
        }
        self._scope = Scope({*own, *self._derived}, self._look_up, functions)
        self._require_known_names()
        self._for_metric = self._reached(self._components_of("g"))

    def _require_known_names(self) -> None:
        fields = [*self._components, "trace_K"]
        used = {word for name, f in self._formulas.items() for word in f.names - {name}}
        for name, formula in self._formulas.items():
            if name in self._given or name in CONSTANTS:
                is_parameter = name in self._system.values
                raise taken(name, "a formula in [initial]", "a parameter" if is_parameter else None)
            if name not in fields and name not in used:
                raise unknown("initial field", name, fields)
            formula.require_known(self._scope.names, self._scope.functions)
            for across in formula.names & {"y", "z"} if self._domain.space.is_spherical else ():
                raise InputError(
                    f"{formula.label} depends on {across}, so it is not spherical. Use r."
                )

    def _components_of(self, *fields: str) -> list[str]:
        return [name for name, (field, _) in self._components.items() if field in fields]

    def _reached(self, names: Iterable[str]) -> set[str]:
        """Return the formulas among these names, and all that they mention at any remove."""
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) in self._formulas and name not in found:
                found.add(name)
                waiting += self._formulas[name].names
        return found

    def _needs(self, name: str) -> list[str]:
        if name in self._derived:
            names = self._components_of(*self._derived[name])
        else:
            formula = self._formulas[name]
            names = sorted(formula.names - ({name} & self._components.keys()))
            if name not in self._for_metric and not formula.calls.isdisjoint(WEIGHTED):
                names += self._components_of("g")
        return [each for each in names if each in self._formulas or each in self._derived]

    def state(self) -> State:
        """Return all the fields."""
        needs = {name: self._needs(name) for name in self._formulas}
        mentioned = {each for names in needs.values() for each in names}
        needs |= {name: self._needs(name) for name in self._derived if name in mentioned}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " → ".join(reversed(error.args[1]))
            raise InputError(
                f"The initial formulas depend on each other in a circle: {circle}."
            ) from None
        for self._current in order:
            self._values[self._current] = self._compute(self._current)
        state = self._with_formulas(*(field.name for field in self._base.layout.fields))
        if "trace_K" not in self._formulas or "trace_K" in self._components:
            return state
        added = state["g"] * self._values["trace_K"] / 3
        return state.arranged(state.layout, K=state["K"] + added)

    def _with_formulas(self, *names: str) -> State:
        """Return the base data, with the formulas of these fields applied."""
        like = self._base.packed[0]
        parts = [
            as_field(self._values[component], self._domain).expand_as(like)
            if field in names and component in self._formulas
            else old
            for (component, (field, _)), old in zip(
                self._components.items(), self._base.packed, strict=True
            )
        ]
        return State(self._base.layout, torch.stack(parts))

    def _stage(self, *names: str) -> Stage:
        return Stage(self._system, self._system.start(self._with_formulas(*names)))

    def _mean(self, field: Tensor) -> Tensor:
        """Within a formula for the metric, the volume is that of the base data."""
        is_early = self._current in self._for_metric
        return (self._stage() if is_early else self._stage("g")).mean(field)

    def _look_up(self, name: str) -> Scalar:
        if name in self._given:
            return self._given[name]
        if name not in self._values:
            field, index = self._components[name]
            return self._base[field] if index is None else self._base[field][index]
        value = self._values[name]
        if (
            self._is_guess
            and (self._current, name) == ("trace_K", "energy")
            and name in self._derived
        ):
            # Without energy there is no root to take, and the solver says so for that member alone.
            return value.masked_fill(self._mean(value) <= 0, 0)
        return value

    def _compute(self, name: str) -> Scalar:
        if name in self._formulas:
            return self._formulas[name].checked(self._scope)
        if name in ("Lambda", "r"):
            return 0.0 if name == "Lambda" else self._domain.coordinates[0]
        stage = self._stage(*self._derived[name])
        if name == "det_g":
            return stage.curvature.local.det
        if name in ("ricci_scalar", "shear_squared"):
            return stage.curvature.ricci[1 if name == "ricci_scalar" else 3]
        for kind in self._system.kinds:
            kind.require_usable(stage)
        return 0.0 * self._base["alpha"] if stage.densities is None else stage.densities[0]

    def _random_wave(
        self, slot: int, power: Callable[[Tensor], Scalar], stream: Scalar = 0.0
    ) -> Tensor:
        """Return a component of a transverse trace-free h_ab whose spectra sum to this."""
        fields = [self._random_field(power, stream, part + 1) for part in range(6)]
        shares = [(0.5 if a == b else 0.25) ** 0.5 for a, b in PAIRS]
        tensor = unpack(torch.stack([f * share for f, share in zip(fields, shares, strict=True)]))
        return transverse_trace_free(tensor, wave_vectors(self._domain)[:, None])[PAIRS[slot]]

    def _random_field(
        self, power: Callable[[Tensor], Scalar], stream: Scalar = 0.0, part: int = 0
    ) -> Tensor:
        if not (isinstance(stream, float) and stream.is_integer() and 0 <= stream < 2**32):
            raise ArgumentError("the stream must be a whole number, zero or more.")
        if self._domain.kind != "torus":
            raise ArgumentError("a random field is periodic, so it needs the space torus.")
        seeds = self._given.get("seed", torch.zeros(1, device="cpu")).flatten().tolist()

        def spectrum(k: Tensor) -> Tensor:
            values = as_field(power(k), self._domain)
            if (is_bad := ~((values >= 0) & values.isfinite())).any():
                first = k.expand_as(values)[is_bad].max()
                raise ArgumentError(
                    f"the power spectrum is negative or not finite at k = {first:.6g}, or a "
                    "table does not reach there."
                )
            if variation(as_field(power(k.amax().view(1, 1, 1)), self._domain)).any():
                raise ArgumentError("the power spectrum may depend on k, but not on the place.")
            return values

        return random_field(
            self._domain, spectrum, [int(seed) for seed in seeds], int(stream) + (part << 32)
        )


def parse_all(texts: Mapping[str, object]) -> list[Formula]:
    """Parse the initial formulas, so as to see which names they use."""
    return [as_formula(f"initial.{name}", text) for name, text in texts.items()]


def warn_of_wave_number(texts: Mapping[str, object], parameters: Collection[str]) -> None:
    """Say so if the user has a `k` of their own, and a spectrum uses the wave number."""
    if "k" in (*texts, *parameters) and any(
        "k" in f.names_within(RANDOM_FIELD) for f in parse_all(texts)
    ):
        outcome = "There it is the wave number. Give yours another name."
        warn_of_clash("k", "a name of yours", f"the wave number in {RANDOM_FIELD}", outcome)
