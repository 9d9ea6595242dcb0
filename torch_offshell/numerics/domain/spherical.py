"""Cartesian derivatives of spherically symmetric tensors, from their values on the x axis.

With J_y the generator that turns the x axis towards y, acting on every index, ∂_y T = J_y T / x.

A field's leading dimensions say what tensor it is. One of the size 3 is an index, 6 a symmetric
pair of indices, and 4 a scalar followed by a vector.
"""

import itertools
import math
import operator
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.chebyshev import ChebyshevAxis
from torch_offshell.numerics.domain.derivatives import Derivatives, Term
from torch_offshell.numerics.domain.separable import Separable
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar

_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))


def _on_dimension(size: int, axis: int) -> tuple[Array, Array]:
    """Return the generator that turns x towards an axis, and the signs under x → -x, y → -y."""
    J = np.zeros((3, 3))
    J[axis, 0], J[0, axis] = 1, -1
    if size == 6:
        whole = np.array(
            [[sorted(ab) == list(pair) for pair in _PAIRS] for ab in np.ndindex(3, 3)], dtype=float
        )
        both = np.kron(J, np.eye(3)) + np.kron(np.eye(3), J)
        return (both @ whole)[[3 * a + b for a, b in _PAIRS]], np.ones(6)
    if size not in (1, 3, 4):
        raise InputError(
            f"In a shell or a ball, a dimension of the size {size} is no tensor's index."
        )
    scalars = size % 3
    return np.pad(J, (scalars, 0))[:size, :size], np.array([1.0] * scalars + [-1.0] * 3)[:size]


def _kron(factors: list[Array]) -> Array:
    return reduce(lambda a, b: np.asarray(np.kron(a, b)), factors)


@cache
def _generators(leading: tuple[int, ...]) -> tuple[Array, list[bool]]:
    """Return J_y and J_z, stacked, on the flattened components, and whether each is odd."""
    generators = np.zeros((2, math.prod(leading), math.prod(leading)))
    for axis, place in itertools.product((1, 2), range(len(leading))):
        factors = [
            _on_dimension(n, axis)[0] if i == place else np.eye(n) for i, n in enumerate(leading)
        ]
        generators[axis - 1] += _kron(factors)
    signs = _kron([np.ones(1), *(_on_dimension(size, 1)[1] for size in leading)])
    return generators, (signs < 0).tolist()


def _gradient(leading: tuple[int, ...], *fields: list[Scalar]) -> list[Scalar]:
    """Return ∂_a T, flat, from T, its derivative along x and 1 / x."""
    T, along, (reciprocal,) = fields

    def across(row: Array) -> Scalar:
        terms = [float(row[index]) * T[index] for index in np.flatnonzero(row)]
        return reduce(operator.add, terms) * reciprocal if terms else 0.0

    return [*along, *map(across, np.concatenate(_generators(leading)[0]))]


@cache
def _kernel(leading: tuple[int, ...], wanted: str | tuple[Term, ...]) -> Kernel:
    """Return that of the gradient, of the divergence, or of the sums of some terms."""

    def formula(*fields: list[Scalar]) -> list[list[Scalar]]:
        flat, count = _gradient(leading, *fields), len(fields[0])
        if wanted == "gradient":
            return [flat]
        rows = [flat[axis * count :] for axis in range(3)]
        if isinstance(wanted, str):
            size = count // 3
            return [[sum(rows[a][a * size + i] for a in range(3)) for i in range(size)]]
        sums = itertools.groupby(sorted(wanted), lambda term: term.result)
        return [[sum(rows[t.axis][t.plus] - rows[t.axis][t.minus] for t in own) for _, own in sums]]

    return Kernel(formula)


class SphericalDerivatives(Derivatives):
    """It is given the radial axis for even fields and for odd ones, which differ only in a ball."""

    def __init__(self, even: ChebyshevAxis, odd: ChebyshevAxis, native: bool) -> None:
        super().__init__([even])
        self._along = [
            Separable({0: axis.matrix}, (axis.count, 1, 1), native, centres=axis is even)
            for axis in (even, odd)
        ]
        self._reciprocal = (1 / even.nodes).view(1, -1, 1, 1)

    def _evaluate(self, wanted: str | tuple[Term, ...], field: Tensor) -> Tensor:
        leading, lines = tuple(field.shape[:-4]), field.reshape(-1, *field.shape[-4:])
        runs = [(is_odd, len([*run])) for is_odd, run in itertools.groupby(_generators(leading)[1])]
        parts = zip(runs, lines.split([count for _, count in runs]), strict=True)
        along = [self._along[is_odd](part) for (is_odd, _), part in parts]
        joined = torch.cat(along) if along[1:] else along[0]
        return _kernel(leading, wanted)(lines, joined, self._reciprocal)[0]

    def gradient(self, field: Tensor, centred: bool) -> Tensor:
        """Even components are always centred."""
        return self._evaluate("gradient", field).view(3, *field.shape)

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Take the trace of the flux's gradient."""
        return target.add_(self._evaluate("divergence", flux).view(flux.shape[1:]))

    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        """Pick them from the second derivatives."""
        return self._evaluate(terms, gradient)
