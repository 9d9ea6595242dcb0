"""The user's description of what fills the box."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.names import RESERVED, meaning, taken
from torch_offshell.numerics.formulas.formula import as_formula
from torch_offshell.numerics.values import Values, as_values
from torch_offshell.registry import Registry
from torch_offshell.relativity.layout import GAUGE, GEOMETRY, Layout
from torch_offshell.relativity.parts import MatterPart

KINDS: Registry[type[MatterPart[Any]]] = Registry("matter", __package__)


def implied_parameters(fields: Collection[str]) -> dict[str, float]:
    """Return the parameters that switch on the kinds of matter which these fields belong to."""
    each = ((kind, name) for kind in KINDS.values() for name in kind.implied_by if name in fields)
    return {kind.parameters[0]: kind.implied_by[name] for kind, name in each}


class Matter:
    """What fills the box. The default is vacuum.

    Args:
        kappa: 8πG.
        Lambda: The cosmological constant.
        potential: V, as a formula of the scalar fields and the `parameters`.
        scalars: The scalar fields' names. With a potential, the default is `phi`.
        w: The p / ρ of a perfect fluid, from 0 to 1.
        parameters: Further values by name, which every formula may use.

    `Lambda`, `w` and each parameter are one number or one for each member, and may be tensors that
    require a gradient. The attribute `values` holds them all by name.
    """

    def __init__(
        self,
        *,
        kappa: float = 1.0,
        Lambda: Values | None = None,
        potential: str | float | None = None,
        scalars: Sequence[str] | None = None,
        w: Values | None = None,
        parameters: Mapping[str, Values] | None = None,
    ) -> None:
        require_positive("kappa", kappa)
        self.kappa = float(kappa)
        self.potential = None if potential is None else as_formula("potential", potential).source
        default = () if potential is None else ("phi",)
        self.scalars = (scalars,) if isinstance(scalars, str) else tuple(scalars or default)
        named = {k: v for k, v in {"Lambda": Lambda, "w": w}.items() if v is not None}
        given = {**(parameters or {}), **named}
        self.values: dict[str, Tensor] = {k: as_values(k, v) for k, v in given.items()}
        for name in (*self.scalars, *self.values):
            if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
                raise InputError(f"{name!r} cannot be a name: use letters, digits and _.")
        each = (Layout([field]).components for field in self.layout().fields)
        own = [(name, "a field of the matter") for components in each for name in components]
        seen: dict[str, str] = {}
        for name, role in (*own, *((name, "a parameter") for name in self.values)):
            kinds = RESERVED if role == "a parameter" else (*RESERVED, "slice file")
            if other := seen.get(name) or meaning(name, *kinds):
                raise taken(name, role, other)
            seen[name] = meaning(name, "matter") or role

    def __repr__(self) -> str:
        return f"Matter({self})"

    def __str__(self) -> str:
        kinds = ", ".join(dict.fromkeys(str(kind) for kind in self.kinds()))
        return f"{kinds}; kappa = {self.kappa:.12g}" if kinds else "vacuum"

    def kinds(self) -> list[MatterPart[Any]]:
        """Return the parts of the equations that this describes."""
        return [kind for each in KINDS.values() for kind in each.present_in(self)]

    def layout(self) -> Layout:
        """Return the matter's fields."""
        return Layout(field for kind in self.kinds() for field in kind.fields)

    def slice_layout(self) -> Layout:
        """Return all the fields of a slice with this matter."""
        return Layout([*GEOMETRY, *self.layout().fields, *GAUGE])

    def own_values(self) -> dict[str, Tensor]:
        """Return those of the `values` on which the matter itself depends."""
        used = {name for kind in self.kinds() for name in kind.parameters}
        return {name: value for name, value in self.values.items() if name in used}

    def is_like(self, other: Matter) -> bool:
        """Whether the two differ at most in their parameters' values."""
        return repr(self) == repr(other)

    def with_values(self, values: Mapping[str, Tensor]) -> Matter:
        """Return the same matter with other values of some parameters, which are not checked."""
        other = copy.copy(self)
        other.values = {**self.values, **values}
        return other

    def completed(self, fields: Collection[str]) -> Matter:
        """Add what some data's fields imply: dust for `rho`, and a massless field for `phi`."""
        needs_scalar = not self.scalars and ("phi" in fields or "phi_dot" in fields)
        return Matter(
            kappa=self.kappa,
            potential=self.potential,
            scalars=("phi",) if needs_scalar else self.scalars,
            parameters=self.values
            | {k: v for k, v in implied_parameters(fields).items() if k not in self.values},
        )
