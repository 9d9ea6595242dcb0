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
        self._differences: list[Tensor] = []
        self._order: Tensor | None = None

    def predict(self, base: Tensor) -> Tensor:
        """Return `base` plus the predicted vector."""
        if self._order is None:
            borrowed = self._neighbour.latest if self._neighbour else None
            return base if borrowed is None else base + borrowed
        used = torch.arange(len(self._differences), device=base.device) < self._order[:, None]
        prediction = base.clone()
        for difference, weight in zip(self._differences, used.to(base.dtype).T, strict=True):
            prediction.addcmul_(difference, weight[:, None])
        return prediction

    def record(self, vector: Tensor) -> None:
        """Add the newest vector."""
        differences = [vector]
        for earlier in self._differences:
            differences.append(torch.sub(differences[-1], earlier, out=earlier))
        errors = torch.stack([torch.linalg.vector_norm(d, dim=1) for d in differences], dim=1)
        self._order = errors.argmin(dim=1)
        if len(differences) <= DEPTH:
            # The table is still growing: where its last order did best, try the next.
            self._order += self._order == len(differences) - 1
        self._differences = differences[:DEPTH]

    @property
    def latest(self) -> Tensor | None:
        """The newest vector, if any. The next `record` overwrites it."""
        return self._differences[0] if self._differences else None

    def keep(self, members: Tensor) -> None:
        """Forget all but the members with these indices."""
        if self._order is not None:
            self._order = self._order[members]
            self._differences = [difference[members] for difference in self._differences]


def chain(count: int) -> list[Extrapolator]:
    """Return an extrapolator for each stage of a step, each the neighbour of the next."""
    extrapolators = [Extrapolator()]
    while len(extrapolators) < count:
        extrapolators.append(Extrapolator(extrapolators[-1]))
    return extrapolators
