"""Choosing each member's steps so as to meet an accuracy.

A step of size h at the time t may make the error accuracy · h / (4 (t + 10 dt)). These allowances
sum to 0.4 accuracies over 40 reports, and to only 3.5 over ten million. They do not depend on the
end, so a run that is extended takes the steps of one that was asked for at once.
"""

from typing import NamedTuple

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.evolution.batch import Mask, Table
from torch_offshell.evolution.dynamics import Attempt
from torch_offshell.numerics.device import Array

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 3.0, 0.2
_ROUND_OFF = 2e-16
_SMALLEST = 1e-3
"""No step is refused below this fraction of the stable one. Its error is then only counted."""


def require_accuracy(accuracy: float) -> None:
    """Refuse an accuracy that means nothing."""
    if not 0 < accuracy < 1:
        raise InputError(f"accuracy must lie between 0 and 1, but it is {accuracy}.")


class Control(NamedTuple):
    """Who must try the step again, and the new `next_step` and `step_error` of each member."""

    rejected: Mask
    memory: Table


def first_memory(members: int) -> Table:
    """The first step is limited by stability alone."""
    return {"next_step": np.full(members, np.inf), "step_error": np.zeros(members)}


def control(attempt: Attempt, error: Array, accuracy: float, order: int, dt: float) -> Control:
    """Judge a step by its estimated error, which is NaN if it failed."""
    size = attempt.size
    allowed = np.maximum(accuracy * size / (4 * (attempt.t + 10 * dt)), _ROUND_OFF)
    least = _SMALLEST / np.maximum(attempt.before["pace"], 1 / dt)
    rejected = ~(error <= allowed) & (size > least)
    factor = np.nan_to_num(_SAFETY * (allowed / error) ** (1 / (order - 1)), nan=0.0)
    proposed = size * np.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
    # A step that was cut short to land on a report time says little about a longer one.
    proposed = np.where(
        factor > _MOST_GROWTH, np.fmax(proposed, attempt.memory["next_step"]), proposed
    )
    spent = attempt.memory["step_error"] + np.where(rejected, 0, np.fmax(error, _ROUND_OFF))
    return Control(rejected, {"next_step": np.maximum(proposed, least), "step_error": spent})
