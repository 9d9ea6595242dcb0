"""The observables that a run records at each report time, and the conditions that it watches."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.names import names
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.observables.histories import Histories
from torch_offshell.observables.observable import Probe

STANDARD = names("standard")
"""What every run records, besides the diagnostics."""

Column = Formula | Callable[[Probe], Tensor]


@dataclass(frozen=True)
class Columns:
    """The user's `own` observables, each of which may use those before it, and `conditions`.

    The condition `until` ends a member. Those `of_space` are recorded too, unless the user has one
    of the same name.
    """

    own: Mapping[str, Column] = field(default_factory=dict)
    conditions: Mapping[str, Formula] = field(default_factory=dict)
    of_space: tuple[str, ...] = ()
    histories: Histories | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The recorded observables."""
        return (*STANDARD, *(name for name in self.of_space if name not in self.own), *self.own)

    @property
    def with_norms(self) -> tuple[str, ...]:
        """The two norms of the constraints, and the observables."""
        return ("l2_h", "l2_m", *self.names)

    @property
    def recorded(self) -> tuple[str, ...]:
        """The observables, and the columns of the histories."""
        return (*self.names, *(self.histories.columns if self.histories else ()))

    def record(self, at: Probe) -> Tensor:
        """Return all that is `recorded`, as (column, member)."""
        values = torch.stack([*self.measure(at).values()])
        return torch.cat([values, self.histories.measure(at)]) if self.histories else values

    def measure(self, at: Probe, wanted: Collection[str] | None = None) -> dict[str, Tensor]:
        """Return these observables, by default all, each (member,)."""
        wanted = self.names if wanted is None else wanted
        values = {name: at[name].flatten() for name in wanted if name not in self.own}
        if any(name in self.own for name in wanted):
            for name, column in self.own.items():
                value = column(at.scope()) if isinstance(column, Formula) else column(at)
                at.extra[name] = _one_number(name, value, at)
        return {name: (at.extra if name in self.own else values)[name].flatten() for name in wanted}

    def judge(self, at: Probe) -> list[Tensor]:
        """Return each condition's value and margin, as (2, member)."""
        self.measure(
            at, {name for each in self.conditions.values() for name in each.names} & {*self.own}
        )
        return [
            torch.stack([_one_number(name, part, at).flatten() for part in each.margin(at.scope())])
            for name, each in self.conditions.items()
        ]

    def require_usable(self, at: Probe, finite: bool) -> None:
        """Refuse a formula that is mistaken, or whose value is not `finite` on this slice."""
        for formula in (each for each in self.conditions.values() if not each.is_condition):
            raise InputError(
                f'{formula.label} must be a condition, such as "efolds > 50": {formula.text}'
            )
        for index, (name, column) in enumerate((*self.own.items(), *self.conditions.items())):
            if isinstance(column, Formula):
                column.require_known((scope := at.scope()).names, scope.functions)
                value = column.checked(scope) if finite else column(scope)
            else:
                value = column(at)
            number = _one_number(name, value, at)
            at.extra |= {name: number} if index < len(self.own) else {}
        if self.histories:
            self.histories.measure(at)


def _one_number(name: str, value: Tensor | float, at: Probe) -> Tensor:
    like = at.stage.curvature.fields
    tensor, count = torch.as_tensor(value, dtype=like.dtype, device=like.device), like.shape[1]
    if tensor.shape not in ((), (count,), (count, 1, 1, 1), (1, 1, 1), (1, 1, 1, 1)):
        raise InputError(
            f"{name} must be one number for each member, but it varies over the grid. Reduce it "
            "with mean, rms, std, min or max."
        )
    return tensor.reshape(-1, 1, 1, 1).expand(count, 1, 1, 1)
