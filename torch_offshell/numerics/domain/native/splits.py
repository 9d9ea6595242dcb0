"""A matrix as four blocks, which is how the native operator applies it to a line.

A shift by half a period keeps each even mode and negates each odd one. A reflection keeps each
cosine and negates each sine. These two make groups of four nodes, and each of a group's four signed
sums has modes of one kind alone. So a matrix that treats the modes separately acts on those sums
apart, at a quarter of the cost.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_offshell.numerics.device import Array

Places = NDArray[np.int64]

_SIGNS = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]])
"""The sums of (node, its reflection, the two shifted): even cosines, even sines, then odd ones."""


def _groups(n: int, mirror: int) -> Places:
    """Return the groups (4, count) of an even number of nodes, with the reflection mirror - j."""
    first = np.arange((n // 2 + mirror) // 2 + 1)
    return np.array([first, mirror - first, first + n // 2, mirror - first + n // 2]) % n


def _repeats(places: Places) -> Places:
    return np.bincount(places.ravel())[places]


class Split(NamedTuple):
    """A matrix as `blocks` (4, row, column), with the `rows` and `columns` of each.

    If it `folds`, the blocks read the signed sums of those four sets of columns, and if it `swaps`
    each reads its neighbour's. If it `unfolds`, the sets of rows get the results' signed sums.
    """

    blocks: Array
    rows: Places
    columns: Places
    folds: bool = False
    swaps: bool = False
    unfolds: bool = False

    @classmethod
    def of(cls, matrix: Array, rows: Places, columns: Places) -> "Split":
        """Split a matrix that has nothing outside these four blocks."""
        return cls(matrix[rows[:, :, None], columns[:, None]], rows, columns)

    @classmethod
    def dense(cls, matrix: Array) -> "Split":
        """Split any matrix, by dealing out its rows. The last fills up its group."""
        m, n = matrix.shape
        rows = np.minimum(np.add.outer(np.arange(4), np.arange(0, m, 4)), m - 1)
        return cls.of(matrix, rows, np.tile(np.arange(n), (4, 1)))

    @classmethod
    def circulant(cls, matrix: Array, is_odd: bool = False) -> "Split":
        """Split a matrix that commutes with shifts. A reflection negates it if it `is_odd`."""
        if len(matrix) % 2:
            return cls.dense(matrix)
        groups = _groups(len(matrix), mirror=-1)
        entries = matrix[groups[:, :, None, None], groups] / _repeats(groups)
        blocks = np.einsum("ba,arck,bc->brk", _SIGNS, entries, _SIGNS[np.arange(4) ^ is_odd]) / 16
        return cls(blocks, groups, groups, True, is_odd, True)

    @classmethod
    def to_modes(cls, matrix: Array, modes: Places, is_sine: Places) -> "Split":
        """Split a matrix whose rows pick cosines and sines from a line. A zero row has mode -1."""
        kinds = [[*np.flatnonzero((modes >= 0) & (modes % 2 * 2 + is_sine == k))] for k in range(4)]
        for row in np.flatnonzero(modes < 0):
            min(kinds, key=len).append(row)
        if matrix.shape[1] % 2 or not all(kinds):
            return cls.dense(matrix)
        rows = np.array([np.resize(each, max(map(len, kinds))) for each in kinds])
        groups = _groups(matrix.shape[1], mirror=0)
        entries = matrix[rows[:, :, None, None], groups] / _repeats(groups)
        return cls(np.einsum("brck,bc->brk", entries, _SIGNS) / 4, rows, groups, folds=True)

    @classmethod
    def from_modes(cls, matrix: Array, modes: Places, is_sine: Places) -> "Split":
        """The same for a matrix whose columns are these modes."""
        blocks, columns, rows, folds, *_ = cls.to_modes(matrix.T, modes, is_sine)
        if not folds:
            return cls.dense(matrix)
        blocks = blocks.swapaxes(1, 2) * _repeats(rows)[:, :, None] / _repeats(columns)[:, None]
        return cls(blocks, rows, columns, unfolds=True)
