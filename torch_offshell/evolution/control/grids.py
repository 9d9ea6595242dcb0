"""Which grid a member needs, axis by axis, judged by its spectrum."""

import bisect
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.evolution.members import Members
from torch_offshell.evolution.records import Table
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.space import Shape, as_shape
from torch_offshell.numerics.domain.tails import beyond
from torch_offshell.numerics.round_off import IN_DERIVATIVE, IN_RUN

DEFAULT_ACCURACY = 1e-6

_DEFAULT_CAPS = {0: 1, 1: 1024, 2: 256, 3: 64}
_LADDER = [*range(4, 24, 2), *range(24, 48, 4), *range(48, 2**16 + 1, 8)]

_REFINE, _REPEAT, _LEAP, _COARSEN = 0.02, 0.2, 10.0, 2e-4
"""In accuracies: the truncation past which the next interval is done more finely, the last is done
again, and two modes are added at once; and the size below which modes are given up. What is lost
in each interval adds up, and geodesic slicing amplifies it."""

_FLAT = 1e-2
"""An axis along which no mode is larger, in accuracies, has only round-off."""
_OUTSIDE = 0.014
"""The violation outside the band that a law allows, as a share of that inside."""


@dataclass(frozen=True)
class GridChooser:
    """Chooses grids for an `accuracy`, with at most `cap` points on an axis.

    The default cap depends on how many axes have more than one point. `removed` is the filter's.
    """

    accuracy: float
    cap: int | None
    removed: int

    def limit(self, axes: int) -> int:
        """Return the most points on each of this many axes."""
        return self.cap or _DEFAULT_CAPS[axes]

    def _rungs(self, shape: Shape) -> list[int]:
        limit = self.limit(sum(n > 1 for n in shape))
        first, last = (bisect.bisect_left(_LADDER, n) for n in (2 * self.removed + 6, limit))
        return [*_LADDER[first:last], limit]

    def first_shape(self, fields: Tensor, scales: Tensor, may_flatten: bool) -> Shape:
        """Return the coarsest grid that holds one member's fields, with three modes to spare.

        An axis along which nothing varies gets one point, if it `may_flatten`.
        """
        highest = []
        for dim in (-3, -2, -1):
            lines = fields.movedim(dim, -1)
            modes = torch.fft.rfft(lines - lines[..., :1], norm="forward").flatten(1, 2)
            squares = modes.real.square() + modes.imag.square()
            sizes = (2 * squares.amax(1).sqrt() / scales[:, None]).amax(0)[1:]
            is_flat = fields.shape[dim] == 1 or (
                may_flatten and not (sizes > _FLAT * self.accuracy).any()
            )
            needed = (sizes > _REFINE * self.accuracy).nonzero().flatten().tolist()
            highest.append(None if is_flat else max(needed, default=0) + 1)
        rungs = self._rungs(as_shape([1 if mode is None else 2 for mode in highest]))
        return as_shape(
            [
                1 if mode is None else _rung_from(rungs, 2 * (mode + 3 + self.removed))
                for mode in highest
            ]
        )

    def next_shape(
        self, shape: Shape, tails: Array, excess: float, is_start: bool = False
    ) -> tuple[Shape, bool]:
        """Return a member's next grid, and whether its last interval must be repeated on it.

        `excess` is from `excess_violation`. A start is cheap to repeat, and what it lacks stays.
        """
        top, below = tails.reshape(3, 2).T / self.accuracy
        lacking, rungs, counts = beyond(top, below), self._rungs(shape), list(shape)
        is_coarse = (lacking > _REFINE) | ((excess > 1) & (lacking >= 0.1 * lacking.max()))
        for axis, n in enumerate(shape):
            if n > 1 and is_coarse[axis]:
                # A symmetry may empty single modes, so fields that lack much get a whole pair.
                wanted = max(math.ceil(1.1 * n), n + 4 * bool(lacking[axis] > _LEAP))
                counts[axis] = max(_rung_from(rungs, wanted), n)
            elif n > rungs[0] and excess < 1e-3 and not is_start:
                lower = rungs[bisect.bisect_left(rungs, n) - 1]
                lost = top[axis] if n - lower <= 4 else math.hypot(top[axis], below[axis])
                counts[axis] = lower if lost < _COARSEN else n
        is_finer = np.greater(counts, shape)
        return as_shape(counts), bool(
            (is_finer & ((lacking > _REPEAT) | (excess > 3) | is_start)).any()
        )


def _rung_from(rungs: list[int], count: int) -> int:
    return rungs[min(bisect.bisect_left(rungs, count), len(rungs) - 1)]


def excess_violation(members: Members, row: Table) -> Array:
    """Return the violation outside the band, over what lets a law be followed.

    Only a violation that the data really had counts, and only above round-off.
    """
    round_off = IN_DERIVATIVE / 2 * members.shape.max(axis=1) ** 2 * members.first.k_squared
    each = []
    for which, (inside, outside) in zip("hm", members.first_parts.transpose(1, 2, 0), strict=True):
        is_real = (inside > 10 * outside) & (inside > 1e7 * round_off)
        allowed = np.maximum(_OUTSIDE * row[f"inside_{which}"], round_off)
        each.append(np.where(is_real, row[f"outside_{which}"] / allowed, 0))
    return np.asarray(np.nan_to_num(each).max(axis=0))


def accuracy_and_chooser(
    accuracy: float | None, is_auto: bool, max_n: int | None, removed: int
) -> tuple[float | None, GridChooser | None]:
    """Return the accuracy, which choosing the grid implies, and the chooser if one is asked for."""
    if not is_auto:
        if max_n is not None:
            raise InputError("max_n is the cap of n = auto, so it needs that.")
        return accuracy, None
    if max_n is not None and not (isinstance(max_n, int) and max_n >= 2 * removed + 4):
        raise InputError(f"max_n must be a whole number, {2 * removed + 4} or more, not {max_n}.")
    accuracy = DEFAULT_ACCURACY if accuracy is None else accuracy
    # A grid that was refined for round-off would only gather more of it.
    return accuracy, GridChooser(max(accuracy, IN_RUN), max_n, removed)
