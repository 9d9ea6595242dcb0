"""Dense matrices along the axes of fields."""

from collections.abc import Sequence

from torch import Tensor

from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.native.lines import suits
from torch_offshell.numerics.domain.native.passes import LineTransform, Pass, chained
from torch_offshell.numerics.domain.native.splits import Split


class Separable:
    """A matrix along each of some axes, of fields that end in this `shape`.

    If it `centres`, its one matrix ignores a constant, so that is taken off first.
    """

    def __init__(
        self, matrices: dict[int, Tensor], shape: Sequence[int], native: bool, centres: bool = False
    ) -> None:
        self._matrices, self._shape, self._centres, passes = matrices, list(shape), centres, []
        native = native and all(min(matrix.shape) > 1 for matrix in matrices.values())
        for axis, matrix in matrices.items():
            if native:
                one = Pass.along(Split.dense(matrix.numpy()), self._shape, axis)
                passes.append(one._replace(centres=centres))
            self._shape[axis] = len(matrix)
        self._native = LineTransform(chained(passes)) if native else None

    def __call__(self, fields: Tensor) -> Tensor:
        """Apply the matrices."""
        if self._native and suits(fields):
            return self._native.into_(fields.new_empty(*fields.shape[:-3], *self._shape), fields)
        fields = variation(fields) if self._centres else fields
        for axis, matrix in self._matrices.items():
            fields = (fields.movedim(axis - 3, -1) @ matrix.T).movedim(-1, axis - 3)
        return fields
