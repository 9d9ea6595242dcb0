"""How the lapse and the shift are chosen."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.relativity.geometry import Geometry

Prescription = Callable[[Geometry], Tensor]
"""A function that returns the lapse, or the shift, on a slice."""


@dataclass(frozen=True)
class BonaMasso:
    """The slicing ∂t α - β^a ∂_a α = -α² f(α) K, for a positive function `f` of the lapse.

    Harmonic slicing has f = 1, and 1+log has f = 2 / α. Gauge waves travel at α sqrt(f).
    """

    f: Callable[[Tensor], Tensor | float]


Slicing = str | BonaMasso | Prescription
Shift = str | Prescription

SLICINGS: dict[str, Slicing] = {
    "geodesic": "geodesic",
    "fixed": "fixed",
    "harmonic": BonaMasso(lambda alpha: 1.0),
    "1+log": BonaMasso(lambda alpha: 2 / alpha),
    "exact": "exact",
}
SHIFTS = ("zero", "fixed", "exact")


class Gauge:
    """A slicing and a shift. `exact` gives (α, β^a), stacked, for the names that ask for it."""

    def __init__(
        self,
        slicing: Slicing = "geodesic",
        shift: Shift = "zero",
        exact: Prescription | None = None,
    ) -> None:
        if isinstance(slicing, str) and slicing in SLICINGS:
            slicing = SLICINGS[slicing]
        elif not (callable(slicing) or isinstance(slicing, BonaMasso)):
            raise unknown("slicing", slicing, SLICINGS)
        if not (callable(shift) or shift in SHIFTS):
            raise unknown("shift", shift, SHIFTS)
        self._needs_exact = "exact" in (slicing, shift)
        if self._needs_exact and exact is None:
            raise InputError("The exact slicing and shift need data with a known exact solution.")
        self._slicing, self._shift, self._exact = slicing, shift, exact
        self.evolution = slicing if isinstance(slicing, BonaMasso) else None
        self.has_lapse = slicing != "geodesic"
        self.has_shift = shift != "zero"

    @property
    def is_trivial(self) -> bool:
        """Whether α = 1 and β = 0, in which case neither is stored."""
        return not (self.has_lapse or self.has_shift)

    def start(self, state: Tensor) -> Tensor:
        """Reduce initial data (g, K, α, β), 16 components, to the state that this gauge evolves."""
        fields, alpha, beta = state.split([12, 1, 3])
        if self.is_trivial:
            return fields
        alpha = alpha if self.has_lapse else torch.ones_like(alpha)
        return torch.cat([fields, alpha, beta if self.has_shift else torch.zeros_like(beta)])

    def prescribe(self, stored: Tensor, geometry: Geometry) -> Tensor:
        """Return (α, β) on this slice: the `stored` ones, except where a function sets them."""
        if not (self._needs_exact or callable(self._slicing) or callable(self._shift)):
            return stored
        exact = self._exact(geometry) if self._exact and self._needs_exact else stored
        alpha = (exact if self._slicing == "exact" else stored)[0]
        beta = (exact if self._shift == "exact" else stored)[1:]
        if callable(self._slicing):
            alpha = _shaped_like(alpha, self._slicing(geometry), "slicing")
        if callable(self._shift):
            beta = _shaped_like(beta, self._shift(geometry), "shift")
        return torch.cat([alpha[None], beta])

    def speed(self, alpha: Tensor) -> Tensor:
        """Return the speed of the fastest signal, light or gauge, in proper length per unit t."""
        if self.evolution is None:
            return alpha.abs()
        return (alpha * alpha * self.evolution.f(alpha)).abs().sqrt().maximum(alpha.abs())


def complete(state: Tensor) -> Tensor:
    """Undo `Gauge.start`: add the unit lapse and zero shift that a trivial gauge does not store."""
    if len(state) == 16:
        return state
    return torch.cat([state, torch.ones_like(state[:1]), torch.zeros_like(state[:3])])


def _shaped_like(like: Tensor, value: Tensor, name: str) -> Tensor:
    try:
        result = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        # A shift without its member dimension would broadcast its index over the members.
        if like.ndim == 4 or result.ndim == 5:
            return result.expand_as(like)
    except (RuntimeError, TypeError):
        pass
    raise InputError(
        f"A {name} function must return a tensor that broadcasts to {tuple(like.shape)}, "
        f"but it returned {tuple(value.shape) if isinstance(value, Tensor) else repr(value)}."
    )
