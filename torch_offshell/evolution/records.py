"""Typed records on the host, each of whose arrays has the member as its first dimension."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torch_offshell.numerics.device import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Table = dict[str, Array]
"""Columns whose names are not known beforehand, such as a user's observables."""


def select(table: Table, members: NDArray[Any]) -> Table:
    """Return some members' rows."""
    return {name: column[members] for name, column in table.items()}


@dataclass(frozen=True)
class Record:
    """Its attributes are arrays, or records in turn."""

    def _combined(self, function: Callable[..., Any], *others: Self) -> Self:
        def of(own: Any, *theirs: Any) -> Any:
            return (
                own._combined(function, *theirs)
                if isinstance(own, Record)
                else function(own, *theirs)
            )

        each = zip(*(vars(record).values() for record in (self, *others)), strict=True)
        return type(self)(*(of(*values) for values in each))

    def take(self, places: NDArray[Any] | slice) -> Self:
        """Return the record of some members."""
        return self._combined(lambda column: column[places])

    def with_rows(self, places: Indices, other: Self) -> Self:
        """Return this record with another's members at these places."""

        def replaced(own: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
            own = own.copy()
            own[places] = new
            return own

        return self._combined(replaced, other)

    def where(self, mask: Mask, other: Self) -> Self:
        """Return this record's members where the mask holds, and the other's elsewhere."""
        if mask.all():
            return self
        return self._combined(lambda own, theirs: np.where(mask, own.T, theirs.T).T, other)

    def to_lists(self) -> dict[str, Any]:
        """Return the arrays as lists by name, and each inner record likewise."""
        return {
            k: v.to_lists() if isinstance(v, Record) else v.tolist() for k, v in vars(self).items()
        }

    def updated(self, lists: Mapping[str, Any]) -> Self:
        """Return this record with what some of `to_lists` gives."""

        def of(own: Any, name: str) -> Any:
            if name not in lists:
                return own
            return (
                own.updated(lists[name])
                if isinstance(own, Record)
                else np.array(lists[name], own.dtype)
            )

        return type(self)(*(of(getattr(self, field.name), field.name) for field in fields(self)))
