"""A grid's derivatives as passes of the native operator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.spectral.passes import LineTransform, Pass, Split


class Term(NamedTuple):
    """The derivative along an `axis` of one component less another, as part of a `result`."""

    result: int
    axis: int
    plus: int
    minus: int


class NativeDerivatives:
    """It is given the matrix of each axis that has more than one point."""

    def __init__(self, shape: Sequence[int], matrices: Mapping[int, Tensor]) -> None:
        self._sums: dict[tuple[Term, ...], LineTransform] = {}
        self._passes = {
            axis: Pass.along(Split.circulant(matrix.numpy()), shape, axis)._replace(centres=True)
            for axis, matrix in matrices.items()
        }
        each = self._passes.items()
        self._gradient = LineTransform([one.between(0, axis) for axis, one in each])
        self._divergence = LineTransform(
            [one.between(axis, 0)._replace(adds=True) for axis, one in each], blocks=3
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
            for result, axis, plus, minus in terms:
                if one := self._passes.get(axis):
                    adds = any(earlier.target.block == result for earlier in passes)
                    passes.append(one.between(plus, result)._replace(minus=minus, adds=adds))
            self._sums[terms] = LineTransform(passes, len(fields))
        return self._sums[terms].into_(self._results(1 + max(terms).result, fields[0]), fields)
