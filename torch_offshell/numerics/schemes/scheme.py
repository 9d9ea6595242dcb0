"""An explicit Runge-Kutta scheme: its tableau, its limits, and a step with it."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.kernels.fused import fused
from torch_offshell.numerics.kernels.kernel import is_fused, may_be_fused
from torch_offshell.registry import Registry

Rates = Callable[[int, Tensor], Tensor]
"""`rates(stage, state)` is the time derivative at a stage after the first."""


_WIDTHS = (3, 9)
"""Sums are compiled for so many slopes. Fewer are filled up with one that is in the cache."""

Terms = list[tuple[float, Tensor]]


@cache
def _on_device(weights: tuple[tuple[float, ...], ...], device: torch.device) -> Tensor:
    return torch.tensor(weights, dtype=torch.float64, device=device)


def _weighted(weights: Tensor, slopes: Sequence[Tensor]) -> Tensor:
    return reduce(operator.add, (weights[index] * slope for index, slope in enumerate(slopes)))


@fused("cmxyz", "m___", "__", "cmxyz")
def _combination(base: Tensor, step: Tensor, weights: Tensor, *slopes: Tensor) -> list[Tensor]:
    return [base + step * _weighted(weights[0], slopes)]


@fused("m___", "__", "cmxyz")
def _three_sums(step: Tensor, weights: Tensor, *slopes: Tensor) -> list[Tensor]:
    increment, *differences = (step * _weighted(weights[row], slopes) for row in range(3))
    return [increment, *(each.abs() for each in differences)]


def _added(total: Tensor, step: Tensor, terms: Terms, is_own: bool) -> Tensor:
    """Return total + step Σ weight slope, in place if that is best and the total `is_own`."""
    if len(terms) > 1 and may_be_fused():
        if is_fused():
            width = next((width for width in _WIDTHS if width >= len(terms)), len(terms))
            terms = terms + [(0.0, terms[-1][1])] * (width - len(terms))
        weights, slopes = zip(*terms, strict=True)
        return _combination(total, step, _on_device((weights,), step.device), *slopes)[0]
    for weight, slope in terms:
        total, is_own = (
            (total.addcmul_ if is_own else total.addcmul)(slope, step, value=weight),
            True,
        )
    return total


@dataclass(frozen=True)
class Scheme:
    """A Butcher tableau.

    Attributes:
        nodes: Where in the step each stage lies.
        matrix: For each stage, the weights of the slopes before it.
        weights: Those of the step.
        order: The order of convergence.
        courant_limit: The largest step times a frequency that need only be stable.
        rate_limit: The largest step times a rate that must be followed accurately.
        error_weights: Those of the differences to two embedded schemes, the better first.
    """

    nodes: Sequence[float]
    matrix: Sequence[Sequence[float]]
    weights: Sequence[float]
    order: int
    courant_limit: float
    rate_limit: float
    error_weights: tuple[Sequence[float], Sequence[float]]

    @cached_property
    def _still_needed(self) -> list[list[int]]:
        """For each stage, the earlier slopes that are kept for the stages after it, or the end."""
        ends = [self.weights, *self.error_weights] if self._holds_all else []
        return [
            [j for j in range(stage) if any(row[j] for row in (*self.matrix[stage + 1 :], *ends))]
            for stage in range(len(self.nodes))
        ]

    @cached_property
    def _summed(self) -> list[int]:
        """The slopes that the step or its error needs."""
        return np.flatnonzero(np.any([self.weights, *self.error_weights], axis=0)).tolist()

    @cached_property
    def _holds_all(self) -> bool:
        """Whether the last stage needs those anyway, so that they are best summed in one go."""
        return all(self.matrix[-1][j] for j in self._summed[:-1])

    @cached_property
    def stage_orders(self) -> list[int]:
        """The power of the step by which each stage is off the solution. The first has 0."""

        def order(row: Sequence[float], node: float) -> int:
            powers = range(2, self.order + 1)
            integrals = (p * np.dot(row, np.power(self.nodes[: len(row)], p - 1)) for p in powers)
            misses = (
                p for p, sum_ in zip(powers, integrals, strict=True) if abs(sum_ - node**p) > 1e-12
            )
            return next(misses, 0)

        return list(map(order, self.matrix, self.nodes))

    @property
    def slopes_held(self) -> int:
        """The most slopes that a step holds while it works on another."""
        return max(map(len, self._still_needed))

    def increment_(self, rates: Rates, state: Tensor, first_slope: Tensor, step: Tensor) -> Tensor:
        """Return what one step adds to `state`.

        `step` broadcasts against the state, so each member may have its own. The `first_slope` may
        be overwritten.
        """
        return self._sums_([self.weights], rates, state, first_slope, step)[0]

    def increment_and_differences_(
        self, rates: Rates, state: Tensor, first_slope: Tensor, step: Tensor
    ) -> list[Tensor]:
        """Return the increment, and the sizes of the two differences whose norms `error` takes."""
        rows = [self.weights, *self.error_weights]
        if not (self._holds_all and may_be_fused()):
            increment, *both = self._sums_(rows, rates, state, first_slope, step)
            return [increment, *(each.abs_() for each in both)]
        slopes = self._slopes(rates, state, first_slope, step, lambda dropped: None)
        weights = tuple(tuple(row[j] for j in self._summed) for row in rows)
        summed = (slopes[j] for j in self._summed)
        return [*_three_sums(step, _on_device(weights, step.device), *summed)]

    def _sums_(
        self, rows: list[Sequence[float]], rates: Rates, state: Tensor, first: Tensor, step: Tensor
    ) -> list[Tensor]:
        sums: list[Tensor] = []

        def gather(dropped: dict[int, Tensor]) -> None:
            if not sums and any(row[j] for row in rows for j in dropped):
                others = [first * (step * row[0]) for row in rows[1:]]
                is_spare = 0 in dropped and not torch.is_grad_enabled()
                sums.extend([(first.mul_ if is_spare else first.mul)(step * rows[0][0]), *others])
            for index, row in enumerate(rows if sums else ()):
                terms = [(row[j], slope) for j, slope in dropped.items() if j and row[j]]
                sums[index] = _added(sums[index], step, terms, is_own=True)

        gather(self._slopes(rates, state, first, step, gather))
        return sums

    def _slopes(
        self,
        rates: Rates,
        state: Tensor,
        first: Tensor,
        step: Tensor,
        drop: Callable[[dict[int, Tensor]], None],
    ) -> dict[int, Tensor]:
        """Go through the stages. Return the slopes that were not handed to `drop` on the way."""
        slopes = {0: first}
        for stage in range(1, len(self.nodes)):
            terms = [(weight, slopes[j]) for j, weight in enumerate(self.matrix[stage]) if weight]
            at, kept = _added(state, step, terms, is_own=False), self._still_needed[stage]
            # The rest are dropped before the next stage needs their memory.
            drop({j: slope for j, slope in slopes.items() if j not in kept})
            slopes, terms = {j: slopes[j] for j in kept}, []
            slopes[stage] = rates(stage, at)
        return slopes

    @staticmethod
    def error(better: Array, worse: Array) -> Array:
        """Estimate a step's error, which goes as the step to the power `order`.

        The better difference is scaled by its ratio to the worse, as in Hairer, Nørsett and Wanner,
        *Solving Ordinary Differential Equations I*, section II.10.
        """
        size = np.hypot(better, 0.1 * worse)
        return np.asarray(better * (better / np.where(size == 0, 1, size)))


SCHEMES: Registry[Scheme] = Registry("scheme", __package__)
