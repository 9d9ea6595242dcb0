"""A batch whose members have grids of their own.

It holds each member's values in the corner of an array that fits the largest. So no member's bits
depend on the others' grids.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.members import Batch
from torch_offshell.numerics.domain.space import Shape, as_shape
from torch_offshell.relativity.chart import Chart

SHAPE_COLUMNS = ("nx", "ny", "nz")


def shapes_of(batch: Batch) -> list[Shape]:
    """Return each member's grid."""
    return [as_shape(row) for row in batch.members.shape.tolist()]


def own_fields(batch: Batch) -> list[Tensor]:
    """Return each member's fields on its own grid, as (component, 1, nx, ny, nz)."""
    pairs = zip(batch.state.split(1, dim=1), shapes_of(batch), strict=True)
    return [fields[..., :nx, :ny, :nz] for fields, (nx, ny, nz) in pairs]


def common_shape(batches: Sequence[Batch]) -> Shape:
    """Return the grid that holds every member's modes."""
    return as_shape(np.max([batch.state.shape[-3:] for batch in batches], axis=0).tolist())


def on_grid(batch: Batch, shape: Shape, chart: Chart) -> Tensor:
    """Return a batch's fields, interpolated onto one grid."""
    if set(shapes_of(batch)) == {shape}:
        return batch.state
    return torch.cat([chart.resampled(fields, shape) for fields in own_fields(batch)], dim=1)


def with_fields(batch: Batch, fields: Sequence[Tensor]) -> Batch:
    """Undo `own_fields`."""
    shapes = np.array([each.shape[-3:] for each in fields])
    members = replace(batch.members, shape=shapes)
    if (shapes == shapes[0]).all():
        return replace(batch, members=members, state=torch.cat([*fields], dim=1))
    state = fields[0].new_zeros(len(fields[0]), len(fields), *shapes.max(axis=0).tolist())
    for place, (nx, ny, nz) in enumerate(shapes):
        state[:, place, :nx, :ny, :nz] = fields[place][:, 0]
    return replace(batch, members=members, state=state)
