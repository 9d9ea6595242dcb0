"""First guesses for a sequence of solves, extrapolated from the solutions so far."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar

DEPTH = 6
"""How many earlier vectors a guess may use."""

_FOLD, _SHORT = 32, 2048
_NEWTON = [
    [(-1) ** age * math.comb(order, age + 1) for age in range(DEPTH)] for order in range(DEPTH + 1)
]
"""Row j weights the vectors, newest first, so as to sum their first j backward differences."""


def _newton_weights(behind: ArrayLike) -> Array:
    """Return the backward differences' weights for the values so many steps before the newest."""
    orders = np.arange(1, DEPTH)
    factors = (orders - 1 - np.asarray(behind)[..., None]) / orders
    return np.cumprod(np.insert(factors, 0, 1.0, axis=-1), axis=-1)


@Kernel
def _predicted(
    base: list[Scalar], weights: list[Scalar], history: list[Scalar]
) -> list[list[Scalar]]:
    return [[sum((w * vector for w, vector in zip(weights, history, strict=True)), base[0])]]


class Extrapolator:
    """Predicts the next of a sequence of (member, size) vectors by Newton's backward differences.

    The difference of order j is also the error that a prediction from j terms would have just
    made. Each member uses the order that did best, so a sequence that has just begun, has
    a kink or is mere noise falls back to a low order by itself. The errors of a long vector
    are judged on a sketch, a fixed linear image that is 32 times shorter.
    Until it has a vector of its own, it predicts its `neighbour`'s newest.
    """

    def __init__(self, neighbour: "Extrapolator | None" = None) -> None:
        self._neighbour = neighbour
        self._count = 0
        self._history: Tensor
        self._table: Tensor

    def predict(self, base: Tensor) -> Tensor:
        """Return `base` plus the predicted vector."""
        if self._count:
            return _predicted.on_modes(base[:, None], self._weights.mT, self._history)[0][:, 0]
        borrowed = self._neighbour.latest if self._neighbour else None
        return base if borrowed is None else base + borrowed

    def record(self, vector: Tensor, negligible: ArrayLike = 0.0) -> None:
        """Add the newest vector. Among orders with a `negligible` error, the lowest is taken.

        A guess that is accepted comes back here, and at a high order that loop amplifies noise.
        """
        if not self._count:
            self._allocate(vector)
        slot = self._count % DEPTH
        self._history[:, slot] = vector
        self._count += 1
        members, fold = len(vector), self._folding.shape[1]
        sketch = torch.bmm(
            self._folding.expand(members, 1, fold), vector.reshape(members, fold, -1)
        )
        # The table's last row is only ever an error, so it can hold the sketch for the product.
        self._table[:, DEPTH:] = sketch
        self._table = torch.bmm(self._update.expand(members, -1, -1), self._table)
        errors = torch.linalg.vector_norm(self._table[:, : self._count], dim=2)
        order = errors.maximum(to_device(negligible, errors).view(-1, 1)).argmin(1, keepdim=True)
        if self._count <= DEPTH:
            # The table is still growing: where its last order did best, try the next.
            order += order == self._count - 1
        self._weights: Tensor = self._by_slot[slot][order]

    def respace(self, ratios: Array, node: float, first: "Extrapolator", order: int) -> None:
        """Interpolate the history, for members whose next steps are `ratios` times the last.

        Its vectors lie at the fraction `node` of each step. They are off the curve of the `first`
        stage's vectors by a term of some `order` in the step, which is rescaled.
        """
        is_changed, count = np.abs(ratios - 1) > 1e-6, min(self._count, DEPTH)
        if count < 2 or not is_changed.any():
            return
        ages, share = np.arange(DEPTH), ratios[:, None, None] ** order
        known = (ages < count) * (ages < count)[:, None]
        differences = _newton_weights(ages) * known
        slots = (self._count - 1 - ages) % DEPTH  # From ages, and equally back to them.
        history, table = torch.zeros_like(self._history), torch.zeros_like(self._table)
        for source, own_node, weight in (self, node, share), (first, 0, 1 - share):
            behind = ratios[:, None] * (ages + 1 - node) - (1 - own_node)  # In old steps.
            values = weight * _newton_weights(behind) * known
            by_slot = (values @ differences)[:, slots][:, :, slots]
            history.baddbmm_(to_device(by_slot, history), source._history)
            table[:, :DEPTH] += to_device(differences @ values, table) @ source._table[:, :DEPTH]
        changed = to_device(is_changed, table, torch.bool).view(-1, 1, 1)
        self._history = history.where(changed, self._history)
        self._table = table.where(changed, self._table)

    def _allocate(self, like: Tensor) -> None:
        members, size = like.shape
        fold = math.gcd(size, _FOLD) if size > _SHORT else 1
        # Irrational weights, so that no symmetry of the data cancels in the sketch.
        self._folding = to_device([[math.cos(part) for part in range(fold)]], like)
        self._history = like.new_zeros(members, DEPTH, size)  # A ring.
        self._table = like.new_zeros(members, DEPTH + 1, size // fold)
        sums = like.new_ones(DEPTH + 1, DEPTH).tril(-1)
        self._update: Tensor = torch.cat([-sums, like.new_ones(DEPTH + 1, 1)], dim=1)
        oldest_first = to_device(_NEWTON, like).flip(1)
        self._by_slot: list[Tensor] = [oldest_first.roll(newest + 1, 1) for newest in range(DEPTH)]

    @property
    def latest(self) -> Tensor | None:
        """The newest vector, if any. Later vectors overwrite it."""
        return self._history[:, (self._count - 1) % DEPTH] if self._count else None

    def keep(self, members: Tensor) -> None:
        """Forget all but the members with these indices."""
        if self._count:
            self._history, self._table = self._history[members], self._table[members]
            self._weights = self._weights[members]


def chain(count: int) -> list[Extrapolator]:
    """Return an extrapolator for each stage of a step, each the neighbour of the next."""
    extrapolators = [Extrapolator()]
    while len(extrapolators) < count:
        extrapolators.append(Extrapolator(extrapolators[-1]))
    return extrapolators
