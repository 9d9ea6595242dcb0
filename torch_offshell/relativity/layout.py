"""Named fields over one packed tensor."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.relativity.tensors import PAIRS, pack, unpack

_SUFFIXES = ([""], list("xyz"), ["xyz"[a] + "xyz"[b] for a, b in PAIRS])


class Field(NamedTuple):
    """A scalar, a vector or a symmetric tensor, and the value that it has where none is given.

    A scalar that `is_component` of a vector has a vector's parity.
    """

    name: str
    rank: int = 0
    default: float = 0.0
    is_component: bool = False

    @property
    def suffixes(self) -> list[str]:
        """The indices of the stored components, such as `xy`."""
        return _SUFFIXES[self.rank]


GEOMETRY = (Field("g", 2), Field("K", 2))
GAUGE = (Field("alpha", 0, 1.0), Field("beta", 1))


class Layout:
    """Where each field's components lie along the first dimension of a packed tensor."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = tuple(fields)
        edges = list(itertools.accumulate((len(f.suffixes) for f in self.fields), initial=0))
        self.size = edges[-1]
        self._places = {
            field.name: (field.rank, start, stop)
            for field, start, stop in zip(self.fields, edges, edges[1:], strict=False)
        }

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @property
    def components(self) -> dict[str, tuple[str, int | None]]:
        """What formulas call each component, such as `gxx` or `phi`, with its field and index."""
        return {
            (name.lower() if rank else name) + suffix: (name, index if rank else None)
            for name, rank, *_ in self.fields
            for index, suffix in enumerate(_SUFFIXES[rank])
        }

    @property
    def is_odd(self) -> list[bool]:
        """Whether each component changes its sign through the centre of a ball."""
        return [f.rank == 1 or f.is_component for f in self.fields for _ in f.suffixes]

    def place(self, name: str) -> int | slice:
        """Return the index that picks a field, and leaves a scalar no component dimension."""
        rank, start, stop = self._places[name]
        return slice(start, stop) if rank else start

    def span(self, first: str, last: str) -> slice:
        """Return the components of these two fields and all between them."""
        return slice(self._places[first][1], self._places[last][2])

    def with_gauge(self) -> Layout:
        """Return this layout with the lapse and shift, which a trivial gauge does not store."""
        return Layout([*self.fields, *(field for field in GAUGE if field.name not in self)])


@dataclass(frozen=True)
class State:
    """The fields of some members, packed as (component, member, nx, ny, nz)."""

    layout: Layout
    packed: Tensor

    def __getitem__(self, name: str) -> Tensor:
        return self.packed[self.layout.place(name)]

    def span(self, first: str, last: str) -> Tensor:
        """Return the components of these two fields and all between them."""
        return self.packed[self.layout.span(first, last)]

    @property
    def geometry(self) -> Tensor:
        """The twelve components of g_ab and K_ab."""
        return self.packed if self.layout.size == 12 else self.span("g", "K")

    def arranged(self, layout: Layout, **replaced: Tensor) -> State:
        """Return the fields of another layout, with some replaced and the missing at default."""
        if layout.fields == self.layout.fields and not replaced:
            return self
        like, parts = self.packed[0], []
        for field in layout.fields:
            value = replaced.get(field.name)
            if value is None:
                known = field.name in self.layout
                value = self[field.name] if known else like.new_full((), field.default)
            parts.append(value.expand(len(field.suffixes), *like.shape))
        return State(layout, torch.cat(parts))

    def added(self, change: State) -> State:
        """Return these fields, with a change of some of them."""
        changed = {
            field.name: self[field.name] + change[field.name] for field in change.layout.fields
        }
        return self.arranged(self.layout, **changed)

    def to_arrays(self) -> dict[str, Tensor]:
        """Return the fields as users and files hold them: full tensors, with the member first."""
        whole, arrays = self.arranged(self.layout.with_gauge()), {}
        for name, rank, *_ in whole.layout.fields:
            arrays[name] = (unpack(whole[name]) if rank == 2 else whole[name]).movedim(rank, 0)
        return arrays

    @classmethod
    def of(cls, layout: Layout, like: Tensor, parts: Iterable[Mapping[str, Tensor]]) -> State:
        """Gather the fields that some parts give by name. The rest are zero, `like` this scalar."""
        state = cls(layout, like.new_zeros(layout.size, *like.shape))
        for fields in parts:
            for name, field in fields.items():
                state[name].copy_(field)
        return state

    @classmethod
    def from_arrays(cls, layout: Layout, arrays: Mapping[str, Tensor]) -> State:
        """Undo `to_arrays`."""
        parts = []
        for name, rank, *_ in layout.fields:
            field = arrays[name].movedim(0, rank)
            parts.append(pack(field) if rank == 2 else field if rank else field[None])
        return cls(layout, torch.cat(parts))
