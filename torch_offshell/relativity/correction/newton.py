"""Newton's method along the directions of (15), for initial data and for `projected` alike."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.relativity.stage import Stage

Mask = NDArray[np.bool_]
_DIFFERENTIATED_STEPS = 3
"""A derivative needs its steps even where the value is on the target, and one after the value."""


class Newton(ABC):
    """Moves g_ab and K_ab of each member until it is at its goal, or the steps stop paying.

    Attributes:
        halvings: How many shorter steps are tried after a full one.
        least_gain: A step is taken if it lowers the distance by this share of its length.
        slowest: The iteration ends unless a step leaves less than this share of the distance.
    """

    most_steps: int
    halvings: int
    least_gain: float
    slowest: float

    @abstractmethod
    def step(self, stage: Stage, active: Mask, distance: Array) -> Tensor:
        """Return the change of (g, K) that would remove the distance, to first order."""

    @abstractmethod
    def distance(self, stage: Stage) -> Array:
        """Return how far each member is from the target. It is NaN for what is no slice."""

    def taken(self, stage: Stage, distance: Array) -> tuple[Stage, Array]:
        """Return the stage from which to go on after a step, and its distance."""
        return stage, distance

    def run(self, stage: Stage, distance: Array, goal: Array, active: Mask) -> tuple[Stage, Array]:
        """Return the last stage and its distance."""
        is_tracked, has_moved = stage.stored.packed.requires_grad, True
        for count in range(self.most_steps):
            if not (active.any() or (is_tracked and (has_moved or count < _DIFFERENTIATED_STEPS))):
                break
            change, lengths = self.step(stage, active, distance), active.astype(np.float64)
            for halving in range(self.halvings + 1):
                trial = _moved(stage, change, lengths)
                new = self.distance(trial)
                failed = (lengths > 0) & ~(new < (1 - self.least_gain * lengths) * distance)
                if not failed.any():
                    break
                lengths = np.where(failed, lengths / 2 * (halving < self.halvings), lengths)
            else:
                self.distance(trial := _moved(stage, change, lengths))
            kept, has_moved = lengths > 0, bool(lengths.any())
            active = kept & (new > goal) & (new < self.slowest * distance)
            stage, distance = trial, np.where(kept, new, distance)
            if has_moved:
                stage, distance = self.taken(stage, distance)
        return stage, distance


def _moved(stage: Stage, change: Tensor, lengths: Array) -> Stage:
    """A member that stays still gets the step's derivative."""
    if (lengths != 1).any():
        factor = to_device(lengths, change).view(-1, 1, 1, 1)
        still = (change - change.detach()).nan_to_num() if change.requires_grad else 0
        change = torch.where(factor > 0, factor * change, still)
    return stage.with_geometry(stage.curvature.fields + change)
