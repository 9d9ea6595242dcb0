"""The classical fourth-order Runge-Kutta step."""

from collections.abc import Callable

import torch
from torch import Tensor

NODES = (0.0, 0.5, 0.5, 1.0)
"""Where in the step each stage lies."""

_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def rk4_increment(rates: Callable[[int, Tensor], Tensor], state: Tensor, step: Tensor) -> Tensor:
    """Return what one step adds to `state`.

    `rates(stage, state)` is the time derivative at stage 0 to 3. `step` broadcasts against the
    state, so each member may have its own.
    """
    slope = rates(0, state)
    increment = slope * (step * _WEIGHTS[0])
    for stage in (1, 2, 3):
        at = torch.addcmul(state, slope, step, value=NODES[stage])
        del slope  # Before the next stage needs its memory.
        slope = rates(stage, at)
        increment.addcmul_(slope, step, value=_WEIGHTS[stage])
    return increment
