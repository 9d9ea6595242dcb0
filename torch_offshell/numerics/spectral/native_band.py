"""A band's three transforms as passes of the native operator, each field in one go."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.passes import LineTransform, Pass, Picking


class NativeBand:
    """It is given each axis's matrices that filter, expand and sum lines, and the `mixing`."""

    def __init__(
        self,
        filters: Sequence[Array],
        expands: Sequence[Array],
        sums: Sequence[Array],
        mixing: Array,
    ) -> None:
        self._filters, self._expands, self._sums, self._mixing = filters, expands, sums, mixing
        self._points = [len(matrix) for matrix in filters]
        self._counts = [len(matrix) // 2 for matrix in expands]

    def filter(self, field: Tensor) -> Tensor:
        """Do `Band.filter`."""
        return self._filter.into_(field.new_empty(field.shape), field)

    def analyse(self, fields: Tensor) -> Tensor:
        """Do `Band.analyse`."""
        components, members = fields.shape[:2]
        result = fields.new_empty(members, components, math.prod(self._analysis.shape))
        return self._analysis.into_(result, fields, members if components > 1 else 1)

    def synthesise(self, fields_hat: Tensor, shape: Sequence[int]) -> Tensor:
        """Do `Band.synthesise`."""
        members, components, _ = fields_hat.shape
        result = fields_hat.new_empty(components, members, *shape)
        return self._synthesis.into_(result, fields_hat, components if members > 1 else 1)

    @cached_property
    def _filter(self) -> LineTransform:
        passes = [
            Pass(matrix, axis, folds=len(matrix) % 2 == 0, unfolds=len(matrix) % 2 == 0)
            for axis, matrix in enumerate(self._filters)
        ]
        return LineTransform.chain(self._points, passes)

    def _order(self, axis: int) -> tuple[NDArray[np.int64], bool]:
        """Return the axis's amplitudes as its passes have them, and whether that is by parity.

        The sine of mode 0 is zero. It is left out, and stands in where the halves need filling.
        """
        count = self._counts[axis]
        amplitudes = np.arange(2 * count)
        if len(self._points) == 1 or self._points[axis] % 2:  # One axis needs the result's order.
            return amplitudes, False
        halves = [
            amplitudes[(amplitudes % count % 2 == odd) & (amplitudes != count)] for odd in (0, 1)
        ]
        size = max(map(len, halves))
        return np.concatenate([[*half, *[count] * (size - len(half))] for half in halves]).astype(
            int
        ), True

    @cached_property
    def _waves(self) -> NDArray[np.int64]:
        """For each product of amplitudes in the passes' order, its place in (parts, modes)."""
        axes = len(self._counts)
        places = np.arange(2**axes * math.prod(self._counts)).reshape(*[2] * axes, *self._counts)
        places = places.transpose([dim for i in range(axes) for dim in (i, i + axes)])
        places = places.reshape([2 * count for count in self._counts])
        return places[np.ix_(*(self._order(axis)[0] for axis in range(axes)))]

    @cached_property
    def _analysis(self) -> LineTransform:
        passes: list[Pass | Picking] = []
        for axis, matrix in enumerate(self._expands):
            order, folds = self._order(axis)
            passes.append(Pass(matrix[order], axis, folds=folds))
        if len(passes) > 1:
            shape = len(self._mixing), math.prod(self._counts)
            places, weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
            places.flat[self._waves.ravel()], weights.flat[self._waves] = range(self._waves.size), 1
            # The mean is not mixed, so it is spread out such that mixing gathers it again.
            exact = np.sign(self._mixing)
            places[:, 0], weights[:, 0] = 0, exact[0] / np.abs(exact[0]).sum()
            weights[:, 1:] *= np.abs(self._mixing).max()
            passes += [Picking(places, weights, shape), Pass(exact, 0)]
        return LineTransform.chain(self._points, passes)

    @cached_property
    def _synthesis(self) -> LineTransform:
        """It takes the mean from entry 0, and needs the other entries of k = 0 to be zero."""
        passes: list[Pass | Picking] = []
        for axis, matrix in enumerate(self._sums):
            order, unfolds = self._order(axis)
            passes.insert(0, Pass(matrix[:, order], axis, unfolds=unfolds))
        if len(passes) == 1:
            return LineTransform([2 * self._counts[0]], passes)
        weights = np.where(self._waves == 0, 1, np.abs(self._mixing).max())
        first = Pass(np.sign(self._mixing).T, 0), Picking(self._waves, weights, self._waves.shape)
        return LineTransform.chain((len(self._mixing), math.prod(self._counts)), [*first, *passes])
