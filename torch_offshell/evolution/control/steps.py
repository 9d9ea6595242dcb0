"""Choosing each member's steps so as to meet an accuracy.

A step of size h at the time t may make the error accuracy · h / (4 (t + 10 dt)). These allowances
sum to 0.4 accuracies over 40 reports, and to only 3.5 over ten million. They do not depend on the
end, so a run that is extended takes the steps of one that was asked for at once.
"""

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.evolution.monitoring.termination import Attempt
from torch_offshell.evolution.records import Mask
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.round_off import EPSILON

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 3.0, 0.2
_SMALLEST = 1e-3
"""No step is refused below this fraction of the stable one. Its error is then only counted."""


def require_accuracy(accuracy: float) -> None:
    """Refuse an accuracy that means nothing."""
    if not 0 < accuracy < 1:
        raise InputError(f"accuracy must lie between 0 and 1, but it is {accuracy}.")


def control(
    attempt: Attempt, error: Array, accuracy: float, order: int, dt: float
) -> tuple[Mask, Array]:
    """Return who must try again, and each next step. The error is NaN if the step failed."""
    size, members = attempt.size, attempt.members
    allowed = np.maximum(accuracy * size / (4 * (members.t + 10 * dt)), EPSILON)
    # In a metric that spans decades, round-off soon fills the estimate, and no step would lower it.
    share = accuracy ** (1 / order) if attempt.outcome.end.system.log_metric else _SMALLEST
    least = share / np.maximum(attempt.before.step_rate, 1 / dt)
    factor = np.nan_to_num(_SAFETY * (allowed / error) ** (1 / (order - 1)), nan=0.0)
    proposed = size * np.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
    # A step that was cut short to land on a report time says little about a longer one.
    earlier = np.nan_to_num(members.next_step, posinf=_MOST_GROWTH * dt)
    proposed = np.where(factor > _MOST_GROWTH, np.fmax(proposed, earlier), proposed)
    return ~(error <= allowed) & (size > 1.01 * least), np.maximum(proposed, least)
