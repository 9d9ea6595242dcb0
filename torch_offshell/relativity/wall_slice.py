"""A slice at its walls, and the data there, which the state carries along."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.relativity.layout import Field, Layout, State

PRESCRIBED = (Field("prescribed H"), Field("prescribed M", 1))
"""The constraints that the law asks for. No user's name has a space."""


def gradient_fields(field: Field) -> list[Field]:
    """Return those that hold the three derivatives of a field."""
    return [Field(f"d{axis} {field.name}", field.rank) for axis in "xyz"]


class WallSlice(State):
    """Fields and some of their gradients at the walls' nodes, (..., member, wall, ny, nz)."""

    def gradient(self, name: str) -> Tensor:
        """Return ∂_a of a field, with the new index first."""
        packed = self.span(f"dx {name}", f"dz {name}")
        return packed if len(packed) == 3 else packed.unflatten(0, (3, -1))


class Wall(NamedTuple):
    """What a part is told at the walls.

    Attributes:
        here: The slice, and `data` what its incoming fields should be.
        normal: The outward unit normal s^a.
        pull: The speed at which light comes in, over the weight of the wall's node.
        curvature: On a sphere of the areal radius R, s^c ∂_c ln R - K^y_y. On a plane it is zero.
    """

    here: WallSlice
    data: WallSlice
    normal: Tensor
    pull: Tensor
    curvature: Tensor


class WallStore:
    """Keeps the walls' data in a few further `fields` of the state, laid out along x.

    So the data is stepped, saved and differentiated with all the rest, and costs little.
    """

    def __init__(
        self, fields: Layout, differentiated: Iterable[str], walls: int, nodes: int
    ) -> None:
        wanted = set(differentiated)
        self.own = fields.with_gauge()
        self.differentiated = [field for field in self.own.fields if field.name in wanted]
        gradients = (each for field in self.differentiated for each in gradient_fields(field))
        self.layout = Layout([*self.own.fields, *gradients, *PRESCRIBED])
        self._walls, self._nodes = walls, nodes
        count = math.ceil(self.layout.size * walls / nodes)
        self.fields = tuple(Field(f"walls {index}") for index in range(count))

    def unpacked(self, stored: State) -> WallSlice:
        """Return the data in a state."""
        lines = stored.span(self.fields[0].name, self.fields[-1].name).transpose(0, 1).flatten(1, 2)
        values = lines[:, : self.layout.size * self._walls].unflatten(1, (-1, self._walls))
        return WallSlice(self.layout, values.transpose(0, 1).contiguous())

    def packed(self, values: Tensor) -> Tensor:
        """Undo `unpacked`."""
        lines = values.transpose(0, 1).flatten(1, 2)
        spare = len(self.fields) * self._nodes - lines.shape[1]
        lines = torch.nn.functional.pad(lines, (0, 0, 0, 0, 0, spare))
        return lines.unflatten(1, (-1, self._nodes)).transpose(0, 1)
