"""Axes that end in walls, with Chebyshev-Lobatto nodes."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.axes import Axis
from torch_offshell.numerics.domain.space import Space

Mapping = Callable[[Array], Array]
_FREQUENCY = 2.7
"""Over the local spacing. With it RK4 steps 0.85 of a spacing, and it turns unstable at 0.96."""
_EXCISED = 3.0
"""So much longer may the step be at a wall through which light only leaves."""
_LAYER = 0.9


def _mappings(space: Space) -> tuple[Mapping, Mapping, Callable[[Tensor], Tensor]]:
    """Return x(ξ), its slope and its inverse: linear, uniform in ln r, or a sinh."""
    assert space.extent, "It has walls."
    (low, high), s = space.extent, space.stretch or 1e-8
    if space.kind == "ball":
        size = high / math.sinh(s)
        return (
            lambda u: size * np.sinh(s * u),
            lambda u: size * s * np.cosh(s * u),
            lambda x: (x / size).asinh() / s,
        )
    if space.kind == "shell":
        half = math.log(high / low) / 2

        def radius(u: Array) -> Array:
            return low * np.exp(half * (1 + u))

        return radius, lambda u: half * radius(u), lambda x: (x / low).log() / half - 1
    half = (high - low) / 2
    return lambda u: low + half * (1 + u), lambda u: half + 0 * u, lambda x: (x - low) / half - 1


class ChebyshevAxis(Axis):
    """Fields are polynomials in ξ, which runs from -1 to 1.

    A ball's axis is the outer half of a diameter of twice as many nodes, so none lies at the
    centre. It holds the fields of one `parity`, 1 or -1, and its modes are every other polynomial.

    Attributes:
        walls: Picks the nodes on the walls, and `interior` the others.
        middle: Picks those that are not crowded beside a wall.
        signs: Those of the outward directions.
    """

    has_walls = True

    def __init__(self, count: int, space: Space, device: torch.device, parity: int = 1) -> None:
        super().__init__(count, space.box[0], device)
        self.space, is_folded = space, space.kind == "ball"
        self.walls = slice(count - 1, None) if is_folded else slice(None, None, count - 1)
        self.interior, self.signs = slice(not is_folded, -1), (1,) if is_folded else (-1, 1)
        self._x, self._slope, self._inverse = _mappings(space)
        whole = 2 * count if is_folded else count
        self._all = np.sin(np.pi * (2 * np.arange(whole) - (whole - 1)) / (2 * (whole - 1)))
        self._xi = self._all[-count:]
        middle = np.flatnonzero(np.abs(self._xi) < _LAYER)
        self.middle = slice(middle[0], middle[-1] + 1)
        self._degrees = 2 * np.arange(count) + (parity < 0) if is_folded else np.arange(count)
        self._unfold = np.concatenate([parity * np.eye(count)[::-1], np.eye(count)])[-whole:]
        self._to_modes = np.linalg.inv(self._polynomials(self._xi))

    def _polynomials(self, xi: Array) -> Array:
        return np.cos(np.arccos(np.clip(xi, -1, 1))[..., None] * self._degrees)

    def _tensor(self, values: NDArray[np.floating]) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    @cached_property
    def nodes(self) -> Tensor:
        """The coordinates, with the walls exactly at their places."""
        assert self.space.extent, "It has walls."
        nodes = self._x(self._xi)
        nodes[self.walls] = self.space.extent[-len(self.signs) :]
        return self._tensor(nodes)

    @cached_property
    def lengths(self) -> Tensor:
        """The Clenshaw-Curtis weights in x."""
        degrees = np.arange(len(self._all))
        integrals = np.where(degrees % 2, 0, 2 / (1 - (degrees + degrees % 2) ** 2.0))
        weights = np.linalg.solve(np.cos(np.arccos(self._all) * degrees[:, None]), integrals)
        return self._tensor(weights[-self.count :] * self._slope(self._xi))

    @cached_property
    def weights(self) -> Tensor:
        """The same, with the mean 1."""
        return self.lengths / self.lengths.mean()

    @cached_property
    def matrix(self) -> Tensor:
        """Each row of the whole axis's sums to zero, so that a constant has no derivative."""
        xi = self._all
        factors = (-1.0) ** np.arange(len(xi)) * np.where(np.abs(xi) == 1, 2, 1)
        matrix = np.outer(factors, 1 / factors) / (xi[:, None] - xi + np.eye(len(xi)))
        matrix -= np.diag(matrix.sum(axis=1))
        return self._tensor((matrix[-self.count :] / self._slope(self._xi)[:, None]) @ self._unfold)

    def derivative(self, lines: Tensor) -> Tensor:
        """Return the derivative."""
        return lines @ self.matrix.T

    def highest_mode(self, removed: int) -> int:
        """The filter leaves this axis alone."""
        return self.count - 1

    @cached_property
    def _spacings(self) -> Array:
        gaps = np.pad(np.diff(self._x(self._all)), 1, mode="edge")
        spacings = np.minimum(gaps[1:], gaps[:-1])[-self.count :]
        if self.space.kind == "shell":
            spacings = np.where(self._xi < 0, spacings.clip(_EXCISED * spacings[0]), spacings)
        return np.asarray(spacings)

    def wave_number(self, mode: int) -> float:
        """Return that of the smallest spacing, times the mode's share of the highest."""
        return float(_FREQUENCY / self._spacings.min() * mode / (self.count - 1))

    @cached_property
    def density(self) -> Tensor:
        """The smallest spacing over each node's own."""
        return self._tensor(self._spacings.min() / self._spacings)

    def multiplied(self, lines: Tensor, factors: Tensor) -> Tensor:
        """Do it by two matrices."""
        kept = slice(len(factors))
        modes = lines @ self._tensor(self._to_modes[kept].T)
        return (factors * modes) @ self._tensor(self._polynomials(self._xi)[:, kept].T)

    def analysis(self, modes: Tensor) -> Tensor:
        """Each mode has only one row, so the other is zero."""
        rows = self._tensor(self._to_modes)[modes.long()] * math.sqrt(0.5)
        return torch.stack([rows, 0 * rows], dim=1)

    def interpolation(self, places: Tensor) -> Tensor:
        """Return the rows (..., node) that give the interpolant at these coordinates, or NaN."""
        xi, (degrees, to_modes) = self._inverse(places)[..., None], self._on_device
        polynomials = (xi.clamp(-1, 1).acos() * degrees).cos()
        return (polynomials @ to_modes).where(xi.abs() < 1 + 1e-12, torch.nan)

    @cached_property
    def _on_device(self) -> tuple[Tensor, Tensor]:
        return self._tensor(self._degrees.astype(float)), self._tensor(self._to_modes)

    def finer(self, times: int) -> Tensor:
        """Return the nodes of an axis with so many times the spacings."""
        count = times * (len(self._all) - 1) + 1
        xi = -np.cos(np.pi * np.arange(count) / (count - 1))
        return self._tensor(self._x(xi[xi >= self._xi[0] - 1e-15]))
