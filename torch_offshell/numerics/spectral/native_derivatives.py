"""A grid's derivatives as passes of the native operator."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.spectral.passes import LineTransform, Pass


class Term(NamedTuple):
    """The derivative along an `axis` of one component less another, as part of a `result`."""

    result: int
    axis: int
    plus: int
    minus: int


class NativeDerivatives:
    """It is given the matrix of each axis that has more than one point."""

    def __init__(self, shape: Sequence[int], matrices: Mapping[int, Tensor]) -> None:
        self._shape, self._sums = shape, dict[tuple[Term, ...], LineTransform]()
        self._passes = each = [
            Pass(matrix.numpy(), axis, folds=is_even, unfolds=is_even, centres=True)
            for axis, matrix in matrices.items()
            for is_even in [len(matrix) % 2 == 0]
        ]
        self._gradient = LineTransform(shape, [one._replace(target=one.axis) for one in each])
        self._divergence = LineTransform(
            shape, [one._replace(source=one.axis, adds=True) for one in each], blocks=3
        )

    def _results(self, count: int, like: Tensor) -> Tensor:
        """No pass writes the derivative along a missing axis."""
        return (like.new_empty if len(self._passes) == 3 else like.new_zeros)((count, *like.shape))

    def gradient(self, field: Tensor) -> Tensor:
        """Do `Grid.gradient`."""
        return self._gradient.into_(self._results(3, field), field)

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Do `Grid.add_divergence_`."""
        return self._divergence.into_(target, flux)

    def sum_terms(self, terms: tuple[Term, ...], fields: Tensor) -> Tensor:
        """Return the results of these terms, for fields (component, ...)."""
        if terms not in self._sums:
            passes: list[Pass] = []
            for (result, axis, plus, minus), one in itertools.product(terms, self._passes):
                if one.axis == axis:
                    adds = any(earlier.target == result for earlier in passes)
                    passes.append(one._replace(source=plus, minus=minus, target=result, adds=adds))
            self._sums[terms] = LineTransform(self._shape, passes, len(fields))
        return self._sums[terms].into_(self._results(1 + max(terms).result, fields[0]), fields)
