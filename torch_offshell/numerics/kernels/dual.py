"""Dual numbers: a pointwise formula, given these, also returns its exact derivative."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from torch_offshell.numerics.kernels.rules import (
    FUNCTIONS,
    RULES,
    Rule,
    Scalar,
    accumulate,
    name_of,
)


def _differentiate(rule: Rule, *operands: Scalar) -> Dual:
    values = [value_of(operand) for operand in operands]
    result, slope = rule.function(*values), None
    for operand, derivative in zip(operands, rule.partials, strict=True):
        if isinstance(operand, Dual):
            slope = accumulate(slope, derivative(operand.slope, result, *values))
    return Dual(result, slope)


def _method(name: str) -> Callable[..., Dual]:
    return lambda *operands: _differentiate(RULES[name], *operands)


def _reflected(name: str) -> Callable[[Dual, Scalar], Dual]:
    return lambda right, left: _differentiate(RULES[name], left, right)


class Dual:
    """value + slope ε, with ε² = 0. Any other operand is a constant.

    It takes arithmetic, and the functions of `rules.py` as `torch.exp(x)` or `x.exp()`. Both parts
    may be dual numbers in turn, which gives second derivatives.
    """

    def __init__(self, value: Scalar, slope: Scalar) -> None:
        self.value = value
        self.slope = slope

    __add__, __radd__ = _method("add"), _reflected("add")
    __sub__, __rsub__ = _method("sub"), _reflected("sub")
    __mul__, __rmul__ = _method("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _method("truediv"), _reflected("truediv")
    __pow__, __rpow__ = _method("pow"), _reflected("pow")
    __neg__, __abs__ = _method("neg"), _method("abs")

    def __getattr__(self, name: str) -> Callable[[], Dual]:
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return partial(_method(name), self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Dual:
        return _differentiate(RULES[name_of(func)], *args)


def value_of(number: Scalar) -> Scalar:
    """Return a dual number's value, or a constant as it is."""
    return number.value if isinstance(number, Dual) else number


def slope_of(number: Scalar) -> Scalar:
    """Return a dual number's slope, which is zero for a constant."""
    return number.slope if isinstance(number, Dual) else 0.0


def duals(values: list[Scalar], slopes: list[Scalar]) -> list[Dual]:
    """Pair each component with its slope."""
    return [Dual(value, slope) for value, slope in zip(values, slopes, strict=True)]
