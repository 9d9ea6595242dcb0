"""First guesses for a sequence of solves, extrapolated from the solutions so far."""

import torch
from torch import Tensor

DEPTH = 6
"""How many earlier vectors a guess may use."""


class Extrapolator:
    """Predicts the next of a sequence of (member, size) vectors by Newton's backward differences.

    The difference of order j is also the error that a prediction from j terms would have just
    made. Each member uses the order that did best, so a sequence that has just begun, changed
    its spacing or is mere noise falls back to a low order by itself.
    Until it has a vector of its own, it predicts its `neighbour`'s newest.
    """

    def __init__(self, neighbour: "Extrapolator | None" = None) -> None:
        self._neighbour = neighbour
        self._count = 0

    def predict(self, base: Tensor) -> Tensor:
        """Return `base` plus the predicted vector."""
        if self._count:
            return torch.baddbmm(base[:, None], self._weights, self._table[:, :DEPTH])[:, 0]
        borrowed = self._neighbour.latest if self._neighbour else None
        return base if borrowed is None else base + borrowed

    def record(self, vector: Tensor) -> None:
        """Add the newest vector."""
        if not self._count:
            self._table = vector.new_zeros(len(vector), DEPTH + 1, vector.shape[1])
            # Row j picks the first j differences, which sum to the prediction of order j.
            self._orders = vector.new_ones(DEPTH + 1, DEPTH).tril(-1)
            self._update = torch.cat([-self._orders, vector.new_ones(DEPTH + 1, 1)], dim=1)
        # The table's last row is only ever an error, so it can hold the vector for the product.
        self._table[:, DEPTH] = vector
        self._table = torch.bmm(self._update.expand(len(vector), -1, -1), self._table)
        self._count += 1
        order = torch.linalg.vector_norm(self._table[:, : self._count], dim=2).argmin(
            1, keepdim=True
        )
        if self._count <= DEPTH:
            # The table is still growing: where its last order did best, try the next.
            order += order == self._count - 1
        self._weights: Tensor = self._orders[order]

    @property
    def latest(self) -> Tensor | None:
        """The newest vector, if any."""
        return self._table[:, 0] if self._count else None

    def keep(self, members: Tensor) -> None:
        """Forget all but the members with these indices."""
        if self._count:
            self._table, self._weights = self._table[members], self._weights[members]


def chain(count: int) -> list[Extrapolator]:
    """Return an extrapolator for each stage of a step, each the neighbour of the next."""
    extrapolators = [Extrapolator()]
    while len(extrapolators) < count:
        extrapolators.append(Extrapolator(extrapolators[-1]))
    return extrapolators
