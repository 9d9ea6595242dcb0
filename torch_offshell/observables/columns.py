"""The observables that a run records at each report time, and the condition that ends it early."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.names import names
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.observables.observable import Probe

STANDARD = names("standard")
"""What every run records, besides the diagnostics."""

Column = Formula | Callable[[Probe], Tensor]


@dataclass(frozen=True)
class Columns:
    """The user's `own` observables, each of which may use those before it, and `until`.

    Those `of_space` are recorded too, unless the user has one of the same name.
    """

    own: Mapping[str, Column] = field(default_factory=dict)
    until: Formula | None = None
    of_space: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The recorded observables."""
        return (*STANDARD, *(name for name in self.of_space if name not in self.own), *self.own)

    @property
    def measured(self) -> tuple[str, ...]:
        """Those, and `until` if there is one."""
        return (*self.names, *["until"] * bool(self.until))

    def measure(self, at: Probe, wanted: Collection[str] | None = None) -> dict[str, Tensor]:
        """Return these observables, by default all that are `measured`, each (member,)."""
        wanted = self.measured if wanted is None else wanted
        own = {**self.own, "until": self.until} if self.until else self.own
        values = {name: at[name].flatten() for name in wanted if name not in (*own, "until")}
        if any(name in own for name in wanted):
            for name, column in own.items():
                value = column(at.scope()) if isinstance(column, Formula) else column(at)
                at.extra[name] = _one_number(name, value, at)
            values |= {name: at.extra[name].flatten() for name in own if name in wanted}
        return values

    def require_usable(self, at: Probe, finite: bool) -> None:
        """Refuse a formula that is mistaken, or whose value is not `finite` on this slice."""
        if self.until and not self.until.is_condition:
            raise InputError(f'until must be a condition, such as "efolds > 50": {self.until.text}')
        for name, column in (*self.own.items(), ("until", self.until)):
            if isinstance(column, Formula):
                scope = at.scope()
                column.require_known(scope.names, scope.functions)
                value = column.checked(scope) if finite else column(scope)
                at.extra[name] = _one_number(name, value, at)
            elif column:
                at.extra[name] = _one_number(name, column(at), at)


def _one_number(name: str, value: Tensor | float, at: Probe) -> Tensor:
    like = at.stage.curvature.fields
    tensor, count = torch.as_tensor(value, dtype=like.dtype, device=like.device), like.shape[1]
    if tensor.shape not in ((), (count,), (count, 1, 1, 1), (1, 1, 1), (1, 1, 1, 1)):
        raise InputError(
            f"{name} must be one number for each member, but it varies over the grid. Reduce it "
            "with mean, rms, std, min or max."
        )
    return tensor.reshape(-1, 1, 1, 1).expand(count, 1, 1, 1)
