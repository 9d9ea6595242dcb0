"""Dual numbers: a pointwise formula, given these, also returns its exact derivative."""

from __future__ import annotations

from typing import Any


class Dual:
    """value + slope ε, with ε² = 0. Both parts are fields; any other operand is a constant."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value = value
        self.slope = slope

    def __add__(self, other: Dual) -> Dual:
        return Dual(self.value + other.value, self.slope + other.slope)

    def __sub__(self, other: Dual) -> Dual:
        return Dual(self.value - other.value, self.slope - other.slope)

    def __mul__(self, other: Dual | float) -> Dual:
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    __rmul__ = __mul__

    def __rtruediv__(self, constant: float) -> Dual:
        quotient = constant / self.value
        return Dual(quotient, -quotient * self.slope / self.value)


def duals(values: list[Any], slopes: list[Any]) -> list[Dual]:
    """Pair each component with its slope."""
    return [Dual(value, slope) for value, slope in zip(values, slopes, strict=True)]
