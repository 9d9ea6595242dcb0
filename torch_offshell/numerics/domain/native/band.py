"""A band's three transforms as passes of the native operator, each field in one go."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.native.passes import Lines, LineTransform, Pass, chained
from torch_offshell.numerics.domain.native.splits import Places, Split


class NativeBand:
    """It is given each axis's matrices that filter, expand and sum lines, and the `mixing`.

    A line's amplitudes have two parts, the cosines and the sines. The pass of each axis but the
    last moves that index to the front, so that the mixing finds each product of parts in one place.
    """

    def __init__(
        self,
        filters: Sequence[Array],
        expands: Sequence[Array],
        sums: Sequence[Array],
        mixing: Array,
    ) -> None:
        self._filters, self._expands, self._sums = filters, expands, sums
        self._points = [len(matrix) for matrix in filters]
        self._counts = [len(matrix) // 2 for matrix in expands]
        # The mixing only adds and subtracts, which keeps a symmetry's zeros. The first axis scales.
        self._signs, self._scales = np.sign(mixing), [np.abs(mixing).max(), 1, 1]

    def filter(self, field: Tensor) -> Tensor:
        """Do `Band.filter`."""
        return self._filter.into_(field.new_empty(field.shape), field)

    def analyse(self, fields: Tensor) -> Tensor:
        """Do `Band.analyse`."""
        components, members = fields.shape[:2]
        result = fields.new_empty(members, components, self._analysis.size)
        return self._analysis.into_(result, fields, members)

    def synthesise(self, fields_hat: Tensor, shape: Sequence[int]) -> Tensor:
        """Do `Band.synthesise`."""
        members, components, _ = fields_hat.shape
        result = fields_hat.new_empty(components, members, *shape)
        return self._synthesis.into_(result, fields_hat, components)

    @cached_property
    def _filter(self) -> LineTransform:
        splits = enumerate(map(Split.circulant, self._filters))
        return LineTransform(chained([Pass.along(s, self._points, axis) for axis, s in splits]))

    @cached_property
    def _analysis(self) -> LineTransform:
        passes = [
            self._of_axis(Split.to_modes(self._scales[axis] * matrix, *self._modes(axis)), axis)
            for axis, matrix in enumerate(self._expands)
        ]
        if len(passes) == 1:
            return LineTransform(passes)
        mixing, of_mean = self._mixing(inverts=False)
        *passes, mixing = chained([*passes, mixing])
        return LineTransform([*passes, mixing, of_mean.between(mixing.source.block, 0)])

    @cached_property
    def _synthesis(self) -> LineTransform:
        passes = [
            self._of_axis(Split.from_modes(self._scales[axis] * matrix, *self._modes(axis)), axis)
            for axis, matrix in enumerate(self._sums)
        ]
        passes = [_backwards(each) for each in reversed(passes)]
        if len(passes) == 1:
            return LineTransform(passes)
        mixing, of_mean = map(_backwards, self._mixing(inverts=True))
        mixing, *passes = chained([mixing, *passes])
        return LineTransform([mixing, of_mean.between(0, mixing.target.block), *passes])

    def _modes(self, axis: int) -> tuple[Places, Places]:
        """Return each amplitude's mode, and whether it is a sine's. That of mode 0 is zero."""
        count = self._counts[axis]
        return np.array([*range(count), -1, *range(1, count)]), np.arange(2 * count) // count

    def _of_axis(self, split: Split, axis: int) -> Pass:
        """Return the pass from an axis's points to its amplitudes."""
        count, columns = (
            2**axis * math.prod(self._counts[:axis]),
            math.prod(self._points[axis + 1 :]),
        )
        modes = self._counts[axis]
        amplitudes = Lines.plain(2 * modes, columns)
        if axis + 1 < len(self._points):
            places = np.add.outer([0, count * modes], np.arange(modes))
            amplitudes = Lines(modes * columns, places.ravel() * columns)
        return Pass(split, count, columns, Lines.plain(self._points[axis], columns), amplitudes)

    def _mixing(self, inverts: bool) -> tuple[Pass, Pass]:
        """Return the pass from products to plane waves, and one that leaves k = 0 unmixed.

        A plane cosine has the products with an even number of sines, and a sine has the others.
        """
        *others, modes = self._counts
        count, size = math.prod(others), len(self._signs)
        leading = np.arange(size // 2).reshape([2] * len(others)).T.ravel()
        products = Lines(2 * modes, np.add.outer(2 * count * leading, np.arange(2)).ravel() * modes)
        waves = Lines(modes, np.arange(size) * count * modes)
        mean = np.diag(np.arange(size) == 0) / self._scales[0]
        mixed, kept = _in_halves(self._signs.T if inverts else self._signs), Split.dense(mean)
        return Pass(mixed, count, modes, products, waves), Pass(kept, 1, 1, products, waves)


def _in_halves(matrix: Array) -> Split:
    """Split a matrix half of whose rows read one set of columns, and half the other."""
    rows = np.argsort(matrix[:, 0] == 0, kind="stable").reshape(4, -1)
    return Split.of(matrix, rows, np.array([np.flatnonzero(matrix[each[0]]) for each in rows]))


def _backwards(each: Pass) -> Pass:
    return each._replace(source=each.target, target=each.source)
