"""Telling the operator of `lines.py` what to do: a transform as a list of passes over each field.

A shift by half a period keeps each even mode and negates each odd one. So a matrix that treats the
modes separately acts on the sum and on the difference of a line's halves apart, at half the cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.lines import transform_lines

_PITCH = 136
"""The doubles between two rows of a block, as in lines.cpp."""


class Pass(NamedTuple):
    """A matrix along an axis, from one block of the source's fields to one of the target's.

    Attributes:
        folds: The matrix's first half of rows is for the sums of the line's halves, and the second
            for their differences.
        unfolds: Likewise for its columns and the result. With both, it must be circulant.
        centres: The matrix ignores a constant, so the line's first value is taken off. A uniform
            line then gives exactly zero.
        minus: A block that is subtracted from the `source`. The matrix must then be square.
    """

    matrix: Array
    axis: int
    source: int = 0
    target: int = 0
    folds: bool = False
    unfolds: bool = False
    centres: bool = False
    adds: bool = False
    minus: int | None = None

    def blocks(self) -> Array:
        """Return the two blocks, (2, half, depth)."""
        m, n = self.matrix.shape
        half, depth = -(-m // 2), n // 2
        if self.folds and self.unfolds:
            left, right = self.matrix[:half, :depth], self.matrix[:half, depth:]
            return np.stack([left + right, left - right]) / 2
        upper, lower = self.matrix[:half], self.matrix[m - half :].copy()
        if self.folds:
            return np.stack([upper[:, :depth], lower[:, :depth]])
        if self.unfolds:
            return np.stack([upper[:, :depth], upper[:, depth:]])
        if self.adds and m % 2:  # The halves share a row.
            lower[0] = 0
        return np.stack([upper, lower])


class Picking(NamedTuple):
    """Makes a field of a new `shape` from the values at these flat `places`, times `weights`."""

    places: NDArray[np.int64]
    weights: Array
    shape: tuple[int, ...]
    source: int = 0
    target: int = 0


class LineTransform:
    """Some passes over each field of a `shape`. A pass from a scratch block continues the last.

    The source has so many `blocks`, by default as many as the passes read.
    """

    def __init__(
        self, shape: Sequence[int], passes: Sequence[Pass | Picking], blocks: int = 0
    ) -> None:
        tables: list[Array] = []
        rows, current = [], list(shape)
        for each in passes:
            current = current if each.source < 0 else list(shape)
            start, ends = sum(map(len, tables)), (each.source, each.target)
            if isinstance(each, Picking):
                rows.append([start, 1, math.prod(current), each.places.size, 1, *ends, *[0] * 7])
                table, current = np.stack([each.places, each.weights], -1), list(each.shape)
            else:
                outer, inner = math.prod(current[: each.axis]), math.prod(current[each.axis + 1 :])
                (m, n), pair = each.matrix.shape, each.blocks()
                minus = 0 if each.minus is None else each.minus - each.source
                flags = each.folds, each.unfolds, each.centres, each.adds, minus
                rows.append([start, outer, n, m, inner, *ends, *pair.shape[:0:-1], *flags])
                pair, current[each.axis] = pair.transpose((2, 0, 1) if inner == 1 else (1, 0, 2)), m
                table = np.zeros((*pair.shape[:2], _PITCH))
                table[:, :, : pair.shape[2]] = pair
            tables.append(np.append(table, np.zeros(-table.size % 8)))
        self._matrices = torch.from_numpy(np.concatenate(tables)).clone()  # That aligns it.
        self._passes, self.shape = torch.tensor(rows, device="cpu"), tuple(current)
        self._source_size = math.prod(shape) * (blocks or 1 + max(each.source for each in passes))
        self._target_size = math.prod(current) * (1 + max(each.target for each in passes))

    @classmethod
    def chain(cls, shape: Sequence[int], passes: Sequence[Pass | Picking]) -> "LineTransform":
        """Return the transform in which each pass takes the result of the last."""
        blocks = [0, *(-1 - index % 2 for index in range(len(passes) - 1)), 0]
        steps = zip(passes, blocks, blocks[1:], strict=False)
        return cls(shape, [each._replace(source=start, target=end) for each, start, end in steps])

    def into_(self, target: Tensor, source: Tensor, columns: int = 1) -> Tensor:
        """Write to the contiguous `target`, and return it.

        The source's fields form a table of so many `columns`, which the target gets transposed.
        """
        fields = source.numel() // self._source_size
        if target.numel() < fields * self._target_size or not target.is_contiguous():
            raise ValueError(f"A target {tuple(target.shape)} cannot hold {tuple(source.shape)}.")
        transform_lines(target, source.contiguous(), self._matrices, self._passes, fields, columns)
        return target

    def __call__(self, source: Tensor) -> Tensor:
        """Transform fields (..., *shape)."""
        return self.into_(source.new_empty(*source.shape[: -len(self.shape)], *self.shape), source)
