"""An explicit Runge-Kutta scheme: its tableau, its limits, and a step with it."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.registry import Registry

Rates = Callable[[int, Tensor], Tensor]
"""`rates(stage, state)` is the time derivative at a stage after the first."""


Terms = list[tuple[float, Tensor]]


@cache
def _on_device(weights: tuple[tuple[float, ...], ...], device: torch.device) -> Tensor:
    return torch.tensor(weights, dtype=torch.float64, device=device)


@Kernel
def _combination(
    base: list[Scalar], weights: list[Scalar], *slopes: list[Scalar]
) -> list[list[Scalar]]:
    terms = (weight * slope for weight, (slope,) in zip(weights, slopes, strict=True))
    return [[base[0] + reduce(operator.add, terms)]]


def _added(total: Tensor, step: Tensor, terms: Terms, is_own: bool) -> Tensor:
    """Return total + step Σ weight slope, in place if that is best and the total `is_own`."""
    if len(terms) > 1 and total.ndim == 5:
        weights, slopes = zip(*terms, strict=True)
        # Each component of each member counts as a member.
        each = step.expand(*total.shape[:2], 1, 1, 1).reshape(1, -1, 1)
        base, *flat = (x.reshape(1, each.shape[1], -1) for x in (total, *slopes))
        factors = _on_device((weights,), step.device).view(-1, 1, 1) * each
        return _combination.flat([base, factors, *flat])[0].view(total.shape)
    for weight, slope in terms:
        total, is_own = (total.addcmul_ if is_own else total.addcmul)(slope, weight * step), True
    return total


@dataclass(frozen=True, eq=False)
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
        dense_weights: Those of the slopes in dense output, as (slope, power of θ from 1).
        dense_stages: The node and the weights of each further stage that dense output needs.
    """

    nodes: Sequence[float]
    matrix: Sequence[Sequence[float]]
    weights: Sequence[float]
    order: int
    courant_limit: float
    rate_limit: float
    error_weights: tuple[Sequence[float], Sequence[float]]
    dense_weights: Sequence[Sequence[float]]
    dense_stages: Sequence[tuple[float, Sequence[float]]] = ()

    @cached_property
    def _still_needed(self) -> list[list[int]]:
        """For each stage, the earlier slopes that are kept for the stages after it."""
        return [
            [j for j in range(stage) if any(row[j] for row in self.matrix[stage + 1 :])]
            for stage in range(len(self.nodes))
        ]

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
        total: Tensor | None = None
        slopes = {0: first_slope}
        for stage in range(1, len(self.nodes) + 1):
            is_inner = stage < len(self.nodes)
            if is_inner:
                terms = [(a, slopes[j]) for j, a in enumerate(self.matrix[stage]) if a]
                at = _added(state, step, terms, is_own=False)
            # What no later stage needs joins the total, before the next needs its memory.
            kept = self._still_needed[stage] if is_inner else []
            dropped = {j: slopes.pop(j) for j in [*slopes] if j not in kept}
            terms = [
                (self.weights[j], slope) for j, slope in dropped.items() if j and self.weights[j]
            ]
            if total is None and (terms or 0 in dropped):
                is_spare = 0 in dropped and not torch.is_grad_enabled()
                total = (first_slope.mul_ if is_spare else first_slope.mul)(step * self.weights[0])
            total = total if total is None else _added(total, step, terms, is_own=True)
            del dropped, terms
            if is_inner:
                slopes[stage] = rates(stage, at)
        assert total is not None, "The last round drops every slope."
        return total

    def dense_output(
        self,
        rates: Callable[[float, Tensor], Tensor],
        state: Tensor,
        own: list[Tensor],
        step: Tensor,
    ) -> Callable[[Tensor], Tensor]:
        """Return the increment as a function of the share θ of a step, whose slopes were `own`.

        `rates(node, state)` is called for each of the `dense_stages`.
        """
        slopes = [*own]
        for node, row in self.dense_stages:
            terms = [(a, slope) for a, slope in zip(row, slopes, strict=True) if a]
            slopes.append(rates(node, _added(state, step, terms, is_own=False)))
        powers = [
            _added(0 * state, step, [(w, k) for w, k in zip(row, slopes, strict=True) if w], True)
            for row in zip(*self.dense_weights, strict=True)
        ]
        return lambda share: (
            share * reduce(lambda high, low: low.addcmul(high, share), powers[::-1])
        )

    def sums(self, slopes: Sequence[Tensor]) -> Tensor:
        """Return the step's mean slope, and that less each embedded scheme's, stacked."""
        return self._sums.flat([torch.stack([*slopes]).flatten(1)[:, None]])[0].view(
            3, *slopes[0].shape
        )

    @cached_property
    def _sums(self) -> Kernel:
        def weighted(slopes: list[Scalar]) -> list[list[Scalar]]:
            rows = (zip(row, slopes, strict=True) for row in (self.weights, *self.error_weights))
            return [[reduce(operator.add, (w * slope for w, slope in row if w)) for row in rows]]

        return Kernel(weighted)

    @staticmethod
    def error_bound(better: Array, worse: Array) -> Array:
        """Return more than a step's error, from the sizes of its two differences.

        It goes as the step to the power `order`. The better difference is scaled by its ratio to
        the worse, as in Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*,
        section II.10.
        """
        size = np.hypot(better, 0.1 * worse)
        return np.asarray(better * (better / np.where(size == 0, 1, size)))

    def error_estimate(self, better: Array, worse: Array, share: Array) -> Array:
        """Return the error that a step with these differences makes in y' = λ y, for small λ h.

        The step is this `share` of the largest that is stable, which bounds λ h.
        """
        (p, c), (p_better, c_better), (p_worse, c_worse) = self._leading_terms
        ratio = better * c_worse / np.where(worse == 0, np.inf, worse * c_better)
        z = np.minimum(ratio ** (1 / (p_better - p_worse)), share * self.courant_limit)
        return np.asarray(better * (c / c_better) * z ** (p - p_better))

    @cached_property
    def _leading_terms(self) -> list[tuple[int, float]]:
        """The first power of λ h, with its factor, in the error and in the two differences."""
        count, powers = len(self.nodes), np.arange(1, self.order + 2)
        matrix = np.array([[*row, *[0] * (count - len(row))] for row in self.matrix])
        stages = np.array([np.linalg.matrix_power(matrix, p - 1).sum(1) for p in powers])
        series = np.array([self.weights, *self.error_weights]) @ stages.T
        series[0] -= 1 / np.cumprod(powers)
        firsts = (np.abs(series) > 1e-12).argmax(axis=1)
        return [(int(i) + 1, abs(row[i])) for i, row in zip(firsts, series, strict=True)]


SCHEMES: Registry[Scheme] = Registry("scheme", __package__)
