"""An explicit Runge-Kutta scheme: its tableau, its limits, and a step with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.registry import Registry

Rates = Callable[[int, Tensor], Tensor]
"""`rates(stage, state)` is the time derivative at a stage after the first."""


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
        error_weights: Those of the differences to its embedded schemes, the best first.
    """

    nodes: Sequence[float]
    matrix: Sequence[Sequence[float]]
    weights: Sequence[float]
    order: int
    courant_limit: float
    rate_limit: float
    error_weights: Sequence[Sequence[float]] = ()

    def increment(self, rates: Rates, state: Tensor, first_slope: Tensor, step: Tensor) -> Tensor:
        """Return what one step adds to `state`.

        `step` broadcasts against the state, so each member may have its own.
        """
        slopes = {0: first_slope}
        increment = first_slope * (step * self.weights[0])
        for stage in range(1, len(self.nodes)):
            at = state
            for earlier, weight in enumerate(self.matrix[stage]):
                if weight:
                    at = torch.addcmul(at, slopes[earlier], step, value=weight)
            # Dropped before the next stage needs their memory.
            later = self.matrix[stage + 1 :]
            slopes = {j: slope for j, slope in slopes.items() if any(row[j] for row in later)}
            slopes[stage] = rates(stage, at)
            if self.weights[stage]:
                increment.addcmul_(slopes[stage], step, value=self.weights[stage])
        return increment


SCHEMES: Registry[Scheme] = Registry("scheme", __package__)
