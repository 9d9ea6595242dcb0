"""When members report, and how the work is cut into legs of time and chunks of members."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torch_offshell.errors import InputError, require_positive
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, gigabytes
from torch_offshell.relativity.methods.method import Method

MAX_STEPS = 10_000_000

CPU_CHUNK_POINTS = 64_000
_LONGEST_LEG, _SHORTEST_LEG, _LEG_POINT_STEPS = 100, 5, 8_000_000

_WORTH_COMPILING = 20.0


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


def leg_length(points: int) -> int:
    """Return the number of steps in a leg, which depends on the grid alone.

    A leg starts from the fields and nothing else: the solver's history begins anew. So a leg can be
    repeated, moved to another process or resumed from a file with the same result.
    """
    return min(max(_LEG_POINT_STEPS // points, _SHORTEST_LEG), _LONGEST_LEG)


def leg_ends(steps: int, length: int, extra: Sequence[int] = ()) -> list[int]:
    """Return the steps at which legs end. The first is 0, a leg that only measures the start."""
    return sorted({*range(0, steps, length), *extra, steps})


def chunk_size(points: int, device: torch.device) -> int:
    """Return how many members to step together.

    On the CPU, fewer leave Python's overhead exposed and more only miss the cache. A GPU takes what
    fits in half of its memory.
    """
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
        if WORKING_BYTES_PER_POINT * points > memory:
            raise InputError(
                f"One member needs about {gigabytes(WORKING_BYTES_PER_POINT * points)}, but "
                f"{device} has {gigabytes(memory)} of memory. Lower n, or use the device cpu."
            )
        return max(memory // (2 * WORKING_BYTES_PER_POINT * points), 1)
    return max(CPU_CHUNK_POINTS // points, 1)


def should_compile(choice: str, chunks: Sequence[tuple[Method, int]], stages: int) -> bool:
    """Resolve `auto`, `on` or `off`. `chunks` gives each chunk's method and number of points."""
    if choice not in ("auto", "on", "off"):
        raise InputError(f"compile must be auto, on or off, but it is {choice!r}.")
    saved = stages * sum(np.dot(method.compiling_saves, (1, points)) for method, points in chunks)
    return choice == "on" or (choice == "auto" and bool(saved > _WORTH_COMPILING))
