"""A domain's derivatives as passes of the native operator."""

from collections.abc import Sequence

from torch import Tensor

from torch_offshell.numerics.domain.axes import Axis
from torch_offshell.numerics.domain.derivatives import Derivatives, Term
from torch_offshell.numerics.domain.native.lines import suits
from torch_offshell.numerics.domain.native.passes import LineTransform, Pass
from torch_offshell.numerics.domain.native.splits import Split


class NativeDerivatives(Derivatives):
    """Every axis must have a matrix. A field that needs a gradient is left to PyTorch."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        super().__init__(axes)
        self._shape = tuple(axis.count for axis in axes)
        self._sums: dict[tuple[Term, ...], LineTransform] = {}
        self._passes = {}
        for index, axis in self._axes.items():
            assert axis.matrix is not None, "The domain has seen to that."
            matrix = axis.matrix.numpy()
            split = Split.dense(matrix) if axis.has_walls else Split.circulant(matrix, is_odd=True)
            self._passes[index] = Pass.along(split, self._shape, index)._replace(centres=True)
        each = self._passes.items()
        self._gradient = LineTransform([one.between(0, axis) for axis, one in each])
        self._divergence = LineTransform(
            [one.between(axis, 0)._replace(adds=True) for axis, one in each], blocks=3
        )

    def _takes(self, field: Tensor) -> bool:
        return suits(field) and field.shape[-3:] == self._shape

    def _results(self, count: int, like: Tensor) -> Tensor:
        """No pass writes the derivative along a missing axis."""
        return (like.new_empty if len(self._passes) == 3 else like.new_zeros)((count, *like.shape))

    def gradient(self, field: Tensor, centred: bool) -> Tensor:
        """The operator centres every line."""
        if not self._takes(field):
            return super().gradient(field, centred)
        return self._gradient.into_(self._results(3, field), field)

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Do it in one call."""
        if not (self._takes(flux) and suits(target)):
            return super().add_divergence_(target, flux)
        return self._divergence.into_(target, flux)

    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        """Do it without storing the differences."""
        if not self._takes(gradient):
            return super().sum_terms(terms, gradient)
        fields = gradient.flatten(0, -5)
        if terms not in self._sums:
            passes: list[Pass] = []
            for result, axis, plus, minus in terms:
                if one := self._passes.get(axis):
                    adds = any(earlier.target.block == result for earlier in passes)
                    passes.append(one.between(plus, result)._replace(minus=minus, adds=adds))
            self._sums[terms] = LineTransform(passes, len(fields))
        return self._sums[terms].into_(self._results(1 + max(terms).result, fields[0]), fields)
