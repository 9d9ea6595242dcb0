"""When members report, and how the work is cut into legs of time and chunks of members."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from torch_offshell.errors import InputError, require_positive
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, free_device_memory, gigabytes

MAX_STEPS = 10_000_000
USUAL_DT, _REPORTS = 0.04, 40

CPU_CHUNK_POINTS = 64_000
_LONGEST_LEG, _SHORTEST_LEG, _LEG_POINT_STEPS = 100, 5, 8_000_000

_WORTH_COMPILING = {"cpu": 1e7, "cuda": 2e8}
"""Points times steps. On the CPU that is about four members of the paper's run. For a GPU it is an
unmeasured guess at a minute of eager work."""


def default_dt(t_end: float, accuracy: float | None) -> float:
    """Return the time between reports. With an accuracy it no longer sets the step."""
    return t_end / _REPORTS if accuracy is not None and t_end > 0 else USUAL_DT


def report_times(dt: float, t_end: float, extra: Sequence[float] = ()) -> Array:
    """Return 0, dt, 2 dt, ..., `t_end`, with the `extra` times merged in."""
    require_positive("dt", dt)
    if not (math.isfinite(t_end) and t_end >= 0):
        raise InputError(f"t_end must be a finite number, zero or more, but it is {t_end}.")
    if t_end / dt > MAX_STEPS:
        raise InputError(
            f"t_end / dt is {t_end / dt:.3g} steps, past the limit of {MAX_STEPS:,}. Raise dt."
        )
    # Rounded, so that the third step of 0.04 is written 0.12.
    decimals = 9 - math.floor(math.log10(dt))
    regular = np.round(np.arange(1, math.ceil(t_end / dt)) * dt, decimals)
    special = np.array([*extra, t_end])
    for time in special:
        regular = regular[np.abs(regular - time) > 1e-8 * dt]
    return np.unique(np.concatenate([[0.0], regular, special]))


def leg_length(points: int, accuracy: float | None = None) -> int:
    """Return the number of reports in a leg: few with an accuracy, where each may be many steps.

    A leg starts from the fields and nothing else: the solver's history begins anew. So a leg can be
    repeated, moved to another process or resumed from a file with the same result.
    """
    length = min(max(_LEG_POINT_STEPS // points, _SHORTEST_LEG), _LONGEST_LEG)
    return length if accuracy is None else -(-length // 10)


def leg_ends(steps: int, length: int, extra: Sequence[int] = ()) -> list[int]:
    """Return the steps at which legs end. The first is 0, a leg that only measures the start."""
    return sorted({*range(0, steps, length), *extra, steps})


def chunk_size(
    points: int, device: torch.device, each: int = WORKING_BYTES_PER_POINT, sharing: int = 1
) -> int:
    """Return how many members to step together, if `each` point needs so many bytes.

    On the CPU, fewer leave Python's overhead exposed and more only miss the cache. A GPU takes what
    fits in half of its free memory, divided among the workers `sharing` it.
    """
    if device.type == "cuda":
        memory = free_device_memory(device)
        if each * points > memory:
            raise InputError(
                f"One member needs about {gigabytes(each * points)}, but {device} has "
                f"{gigabytes(memory)} free. Lower n, or use the device cpu."
            )
        return max(memory // (2 * sharing * each * points), 1)
    return max(CPU_CHUNK_POINTS // points, 1)


def in_parts(members: NDArray[np.int64], size: int) -> list[NDArray[np.int64]]:
    """Split members evenly into as few parts as have at most this size."""
    return np.array_split(members, -(-len(members) // size))


def compile_choice(choice: str, device: str, point_steps: int) -> str:
    """Check `auto`, `on` or `off`. In a long run, `auto` is `on`."""
    if choice not in ("auto", "on", "off"):
        raise InputError(f"compile must be auto, on or off, but it is {choice!r}.")
    is_worth_it = point_steps > _WORTH_COMPILING.get(device.partition(":")[0], math.inf)
    return "on" if choice == "auto" and is_worth_it else choice
