"""Index notation on lists of components, and the six-component storage of symmetric tensors."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.rules import Scalar

Components = list[Scalar]
Matrix = list[list[Scalar]]

AXES = range(3)
PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
"""The stored components: xx, xy, xz, yy, yz, zz."""

SLOTS = ((0, 1, 2), (1, 3, 4), (2, 4, 5))
"""Where component (a, b) is stored."""


def total(terms: Iterable[Scalar]) -> Scalar:
    """Sum without the leading zero that `sum` would add to every point."""
    return reduce(operator.add, terms)


def rows(components: Components, count: int = 3) -> Matrix:
    """Split off the leading index of a flat list."""
    size = len(components) // count
    return [components[i * size : (i + 1) * size] for i in range(count)]


def flat(nested: Matrix) -> Components:
    """Undo `rows`."""
    return [component for row in nested for component in row]


def symmetric(stored: Components) -> Matrix:
    """View six stored components as T[a][b]."""
    return [[stored[slot] for slot in row] for row in SLOTS]


def define(component: Callable[[int, int], Scalar]) -> Matrix:
    """Build a symmetric T[a][b], computing each component once."""
    return symmetric([component(a, b) for a, b in PAIRS])


def store(tensor: Matrix) -> Components:
    """Undo `symmetric`."""
    return [tensor[a][b] for a, b in PAIRS]


def product(left: Matrix, right: Matrix) -> Matrix:
    """Contract the inner indices of two matrices."""
    return [[total(left[a][c] * right[c][b] for c in AXES) for b in AXES] for a in AXES]


def dot(left: Components, right: Components) -> Scalar:
    """Contract two vectors."""
    return total(left[a] * right[a] for a in AXES)


def contract(left: Matrix, right: Matrix) -> Scalar:
    """Contract two symmetric tensors on both indices."""
    diagonal = total(left[a][a] * right[a][a] for a in AXES)
    return diagonal + 2 * total(left[a][b] * right[a][b] for a, b in PAIRS if a != b)


def unpack(stored: Tensor) -> Tensor:
    """Expand (6, ...) to (3, 3, ...)."""
    return torch.stack(flat(symmetric(list(stored.unbind())))).view(3, 3, *stored.shape[1:])


def diagonal(stored: Tensor) -> Tensor:
    """Return the components xx, yy and zz of (6, ...)."""
    return torch.stack([stored[SLOTS[a][a]] for a in AXES])


def outer(vector: Tensor) -> Tensor:
    """Return v_a v_b as (6, ...)."""
    return torch.cat([vector[a] * vector[a:] for a in AXES])


def pack(full: Tensor) -> Tensor:
    """Keep the symmetric part of (3, 3, ...) as (6, ...)."""
    return torch.stack([(full[a, b] + full[b, a]) / 2 for a, b in PAIRS])
