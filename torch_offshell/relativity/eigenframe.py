"""Functions of a symmetric tensor's eigenvalues and eigenvectors, with finite derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    dot,
    flat,
    rows,
    symmetric,
    total,
    unpack,
)

_SWEEPS, _SPLIT = 5, 1e-5
OfFrame = Callable[..., Tensor]
"""It takes the eigenvalues (3, ...), the eigenvectors V[a][i] as (9, ...), and further fields."""


@Kernel
def _diagonalised(tensor: Components) -> list[Components]:
    """Jacobi's rotations, which give small eigenvalues to their own precision."""
    scale = total(each * each for each in tensor).sqrt() + 1e-100
    A = [[each / scale for each in row] for row in symmetric(tensor)]
    V: list[Components] = [[float(a == i) for i in AXES] for a in AXES]
    for p, q, r in [(0, 1, 2), (0, 2, 1), (1, 2, 0)] * _SWEEPS:
        gap, off = A[q][q] - A[p][p] + 1e-60, A[p][q]
        square = gap * gap
        tangent = 2 * off * gap / (square + (square * (square + 4 * off * off)).sqrt())
        cosine = 1 / (1 + tangent * tangent).sqrt()
        sine = tangent * cosine
        for row in (A[r], *V):
            row[p], row[q] = cosine * row[p] - sine * row[q], sine * row[p] + cosine * row[q]
        A[p][p], A[q][q] = A[p][p] - tangent * off, A[q][q] + tangent * off
        A[p][q], A[q][p], A[p][r], A[q][r] = 0.0, 0.0, A[r][p], A[r][q]
    return [[A[i][i] * scale for i in AXES], flat(V)]


@Kernel
def composed(values: Components, vectors: Components) -> list[Components]:
    """The tensor that has these eigenvalues and eigenvectors."""
    V = rows(vectors)
    return [
        [
            dot([value * each for value, each in zip(values, V[a], strict=True)], V[b])
            for a, b in PAIRS
        ]
    ]


class Eigenframe:
    """That of a packed tensor (6, ...). If it `is_positive`, its eigenvalues are compared by ratio.

    Equal eigenvalues are the usual case, and there the eigenvectors have no derivative. So the
    derivative of a function is taken with the eigenvalues split by δ and 2δ, and extrapolated to 0.
    """

    def __init__(self, tensor: Tensor, is_positive: bool = True) -> None:
        self._tensor, self._is_positive = tensor, is_positive
        self.values, self.vectors = _diagonalised(tensor.detach())

    def _split(self, split: float) -> tuple[Tensor, Tensor]:
        V, shifts = (
            self.vectors.unflatten(0, (3, 3)),
            split * self.values.argsort(0).argsort(0).double(),
        )
        change = torch.einsum(
            "ai...,ab...,bj...->ij...", V, unpack(self._tensor - self._tensor.detach()), V
        )
        values = self.values + shifts * (self.values if self._is_positive else 1)
        gaps = values - values[:, None]
        turn = change / gaps.where(gaps != 0, torch.inf)
        turned = V + torch.einsum("ai...,ij...->aj...", V, turn)
        return values + change.diagonal(dim1=0, dim2=1).movedim(-1, 0), turned.flatten(0, 1)

    def __call__(self, function: OfFrame, *fields: Tensor) -> Tensor:
        """Return a function that does not depend on how the eigenvectors are chosen."""
        value = function(self.values, self.vectors, *fields)
        if not (self._tensor.requires_grad and torch.is_grad_enabled()):
            return value
        near, far = (
            function(*self._split(n * _SPLIT), *map(Tensor.detach, fields)) for n in (1, 2)
        )
        return value + ((2 * near - far) - (2 * near - far).detach())

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the tensor whose eigenvalues are a function of these."""
        return self(lambda values, vectors: composed(function(values), vectors)[0])
