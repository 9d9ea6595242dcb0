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
from torch_offshell.numerics.domain.native.lines import transform_lines

Places = NDArray[np.int64]

_LONGEST = 128
"""The most values in a line, as in lines.cpp."""

_HEADER, _PASS_SIZE, _OVERRUN = 4, 20, 24


class Split(NamedTuple):
    """A matrix as two `blocks` (2, half, depth), with the `rows` and `columns` of each.

    If it `folds`, the blocks read the sums and the differences of those two sets of columns. If it
    `unfolds`, the two sets of rows get the sum and the difference of their results.
    """

    blocks: Array
    rows: Places
    columns: Places
    folds: bool = False
    unfolds: bool = False

    @classmethod
    def of(cls, matrix: Array, rows: Places, columns: Places) -> "Split":
        """Split a matrix that has nothing outside these two blocks."""
        return cls(matrix[rows[:, :, None], columns[:, None]], rows, columns)

    @classmethod
    def dense(cls, matrix: Array) -> "Split":
        """Split any matrix into its upper and its lower rows."""
        m, n = matrix.shape
        half = -(-m // 2)
        rows = np.add.outer([0, m - half], np.arange(half))
        split = cls.of(matrix, rows, np.tile(np.arange(n), (2, 1)))
        split.blocks[1, : m % 2] = 0  # A row that they share is written last as an upper one.
        return split

    @classmethod
    def circulant(cls, matrix: Array) -> "Split":
        """Split a matrix that commutes with shifts."""
        if len(matrix) % 2:
            return cls.dense(matrix)
        halves = np.arange(len(matrix)).reshape(2, -1)
        left, right = np.hsplit(matrix[halves[0]], 2)
        return cls(np.stack([left + right, left - right]) / 2, halves, halves, True, True)

    @classmethod
    def to_modes(cls, matrix: Array, modes: Places) -> "Split":
        """Split a matrix whose rows pick these modes from a line. A row of zeros has -1."""
        n = matrix.shape[1]
        if n % 2:
            return cls.dense(matrix)
        is_odd = (modes % 2 == 1) & (modes > 0)
        rows = np.argsort(np.where(modes < 0, 1, 2 * is_odd), kind="stable").reshape(2, -1)
        halves = np.arange(n).reshape(2, -1)
        return cls(cls.of(matrix, rows, halves[[0, 0]]).blocks, rows, halves, folds=True)

    @classmethod
    def from_modes(cls, matrix: Array, modes: Places) -> "Split":
        """The same for a matrix whose columns are these modes."""
        if len(matrix) % 2:
            return cls.dense(matrix)
        blocks, columns, rows, *_ = cls.to_modes(matrix.T, modes)
        return cls(blocks.swapaxes(1, 2), rows, columns, unfolds=True)


class Lines(NamedTuple):
    """Where lines lie in a field: a `step` apart from the `start`, with values at these `places`.

    `block` counts blocks of all the fields, except that -1 and -2 are scratch fields.
    """

    step: int
    places: Places
    block: int = 0
    start: int = 0

    @classmethod
    def plain(cls, length: int, columns: int) -> "Lines":
        """Return the lines of a contiguous field (count, length, columns)."""
        return cls(length * columns, np.arange(length) * columns)


class Pass(NamedTuple):
    """A matrix along so many `lines` of a field, each with so many neighbouring `columns`.

    Attributes:
        centres: The matrix ignores a constant, so the line's first value is taken off. A uniform
            line then gives exactly zero.
        minus: A block that is subtracted from the source's.
    """

    split: Split
    lines: int
    columns: int
    source: Lines
    target: Lines
    centres: bool = False
    adds: bool = False
    minus: int | None = None

    @classmethod
    def along(cls, split: Split, shape: Sequence[int], axis: int) -> "Pass":
        """Return the pass along an axis of contiguous fields."""
        count, columns = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        source, target = (Lines.plain(n, columns) for n in (shape[axis], int(split.rows.max()) + 1))
        return cls(split, count, columns, source, target)

    def between(self, source: int, target: int) -> "Pass":
        """Return the same pass from one block to another."""
        return self._replace(
            source=self.source._replace(block=source), target=self.target._replace(block=target)
        )

    def extent(self, lines: Lines) -> int:
        """Return the size of the field that holds its `source` or its `target`."""
        return lines.start + (self.lines - 1) * lines.step + int(lines.places.max()) + self.columns


class LineTransform:
    """Some passes over each field. The source has so many `blocks`, by default those they read."""

    def __init__(self, passes: Sequence[Pass], blocks: int = 0) -> None:
        matrices, places, rows = [], [], []
        matrix_at, places_at = 0, _HEADER + _PASS_SIZE * len(passes)
        sizes = [0, 0, 0]
        for each in passes:
            split, is_along = each.split, each.columns == 1
            sides = (each.source, split.columns), (each.target, split.rows)
            for side, (lines, used) in enumerate(sides):
                assert len(lines.places) <= _LONGEST, "Longer axes take the FFT."
                rows += [lines.block, lines.start, lines.step, len(lines.places), places_at]
                places.append(lines.places[used].T.ravel())
                places_at += used.size
                is_along &= int(lines.places.max()) < len(lines.places)
                where = 2 if lines.block < 0 else side
                sizes[where] = max(sizes[where], each.extent(lines))
            minus = 0 if each.minus is None else each.minus - each.source.block
            rows += [
                matrix_at,
                *split.blocks.shape[1:],
                each.lines,
                0 if is_along else each.columns,
            ]
            rows += [split.folds, split.unfolds, each.centres, each.adds, minus]
            matrices.append(split.blocks.transpose(2, 1, 0).ravel())
            matrix_at += split.blocks.size
        self._matrices = torch.from_numpy(np.concatenate([*matrices, np.zeros(_OVERRUN)]))
        self._table = torch.from_numpy(np.concatenate([[len(passes), *sizes, *rows], *places]))
        self.size = sizes[1]
        self._source_size = sizes[0] * (blocks or 1 + max(each.source.block for each in passes))
        self._target_size = sizes[1] * (1 + max(each.target.block for each in passes))

    def into_(self, target: Tensor, source: Tensor, columns: int = 1) -> Tensor:
        """Write to the contiguous `target`, and return it.

        The source's fields form a table of so many `columns`, which the target gets transposed.
        """
        fields = source.numel() // self._source_size
        if target.numel() < fields * self._target_size or not target.is_contiguous():
            raise ValueError(f"A target {tuple(target.shape)} cannot hold {tuple(source.shape)}.")
        transform_lines((target, source.contiguous(), self._matrices, self._table), fields, columns)
        return target


def chained(passes: Sequence[Pass]) -> list[Pass]:
    """Return the passes such that each takes the result of the last."""
    blocks = [0, *(-1 - index % 2 for index in range(len(passes) - 1)), 0]
    return list(map(Pass.between, passes, blocks, blocks[1:]))
