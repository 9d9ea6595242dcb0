"""The operations of a pointwise formula, and the one table of their derivatives.

Dual numbers read the table forwards, and a kernel's gradient reads it backwards.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

Scalar = Any
"""One component of a field: a tensor, a trace's symbol, a dual number or a constant."""


class Minus(NamedTuple):
    """A term to subtract, which spares negating it first."""

    term: Scalar


class Rule(NamedTuple):
    """An operation, and for each operand a function (d, result, *operands) ↦ d ∂result/∂operand."""

    function: Callable[..., Scalar]
    partials: tuple[Callable[..., Scalar | Minus], ...]


def _rule(function: Callable[..., Scalar], *partials: Callable[..., Scalar | Minus]) -> Rule:
    return Rule(function, partials)


def plain(number: Scalar) -> Scalar:
    """Return a number without the slopes that it has if it is dual."""
    while "slope" in getattr(number, "__dict__", ()):
        number = number.value
    return number


def _unless_zero(number: Scalar, test: Scalar, instead: float) -> Scalar:
    """Return a number, raised by `instead` where `test` is zero."""
    test = plain(test)
    if isinstance(test, int | float):
        return number + instead if test == 0 else number
    return number + instead * (test == 0) if isinstance(test, torch.Tensor) else number


def _power_by_base(d: Scalar, result: Scalar, x: Scalar, y: Scalar) -> Scalar:
    if isinstance(y, int | float) and y in (0, 1):  # x ** (y - 1) would be singular at zero.
        return d * y
    return d * y * x ** _unless_zero(y - 1, y, 1.0)


def _power_by_exponent(d: Scalar, result: Scalar, x: Scalar, y: Scalar) -> Scalar:
    return d * result * apply("log", _unless_zero(x, x, 1.0))


def _of_two_tensors(function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Let one of PyTorch's functions take a constant for either operand."""

    def call(*operands: Scalar) -> Scalar:
        like = next(each for each in map(plain, operands) if not isinstance(each, int | float))
        if isinstance(like, torch.Tensor):
            operands = tuple(like.new_full((), x) if isinstance(x, float) else x for x in operands)
        return function(*operands)

    return call


def _sech(x: Scalar) -> Scalar:
    """1 / cosh x would have the slope NaN once cosh x overflows."""
    return 1 / torch.cosh(x) if isinstance(x, torch.Tensor) else x.sech()


# Through `torch`, so that the rules hold for dual numbers too and can be nested.
ARITHMETIC = {
    "add": _rule(operator.add, lambda d, r, x, y: d, lambda d, r, x, y: d),
    "sub": _rule(operator.sub, lambda d, r, x, y: d, lambda d, r, x, y: Minus(d)),
    "mul": _rule(operator.mul, lambda d, r, x, y: d * y, lambda d, r, x, y: d * x),
    "truediv": _rule(
        operator.truediv,
        lambda d, r, x, y: apply("truediv", d, y),
        lambda d, r, x, y: Minus(r * d / y),
    ),
    "pow": _rule(operator.pow, _power_by_base, _power_by_exponent),
    "neg": _rule(operator.neg, lambda d, r, x: Minus(d)),
}
FUNCTIONS = {
    "exp": _rule(torch.exp, lambda d, r, x: d * r),
    "expm1": _rule(torch.expm1, lambda d, r, x: d * torch.exp(x)),
    "log": _rule(torch.log, lambda d, r, x: d / x),
    "log1p": _rule(torch.log1p, lambda d, r, x: d / (1 + x)),
    "log10": _rule(torch.log10, lambda d, r, x: d / (math.log(10) * x)),
    "sqrt": _rule(torch.sqrt, lambda d, r, x: d / (2 * r)),
    "abs": _rule(torch.abs, lambda d, r, x: d * torch.sign(x)),
    "sign": _rule(torch.sign, lambda d, r, x: 0 * d),
    "sin": _rule(torch.sin, lambda d, r, x: d * torch.cos(x)),
    "cos": _rule(torch.cos, lambda d, r, x: Minus(d * torch.sin(x))),
    "tan": _rule(torch.tan, lambda d, r, x: d * (1 + r * r)),
    "asin": _rule(torch.asin, lambda d, r, x: d / torch.sqrt(1 - x * x)),
    "acos": _rule(torch.acos, lambda d, r, x: Minus(d / torch.sqrt(1 - x * x))),
    "atan": _rule(torch.atan, lambda d, r, x: d / (1 + x * x)),
    "sinh": _rule(torch.sinh, lambda d, r, x: d * torch.cosh(x)),
    "cosh": _rule(torch.cosh, lambda d, r, x: d * torch.sinh(x)),
    "tanh": _rule(torch.tanh, lambda d, r, x: d / torch.cosh(x) ** 2),
    "sech": _rule(_sech, lambda d, r, x: Minus(d * r * torch.tanh(x))),
    "asinh": _rule(torch.asinh, lambda d, r, x: d / torch.sqrt(x * x + 1)),
    "acosh": _rule(torch.acosh, lambda d, r, x: d / torch.sqrt(x * x - 1)),
    "atanh": _rule(torch.atanh, lambda d, r, x: d / (1 - x * x)),
    "erf": _rule(torch.erf, lambda d, r, x: d * (2 / math.sqrt(math.pi)) * torch.exp(-x * x)),
    "erfc": _rule(torch.erfc, lambda d, r, x: d * (-2 / math.sqrt(math.pi)) * torch.exp(-x * x)),
    "log2": _rule(torch.log2, lambda d, r, x: d / (math.log(2) * x)),
    "sigmoid": _rule(torch.sigmoid, lambda d, r, x: d * r * torch.sigmoid(-x)),
    "floor": _rule(torch.floor, lambda d, r, x: 0 * d),
    "ceil": _rule(torch.ceil, lambda d, r, x: 0 * d),
    "round": _rule(torch.round, lambda d, r, x: 0 * d),
}
_OF_TWO = {
    "atan2": _rule(
        _of_two_tensors(torch.atan2),
        lambda d, r, y, x: d * x / (x * x + y * y),
        lambda d, r, y, x: Minus(d * y / (x * x + y * y)),
    ),
    "hypot": _rule(
        _of_two_tensors(torch.hypot), lambda d, r, x, y: d * x / r, lambda d, r, x, y: d * y / r
    ),
    "remainder": _rule(
        _of_two_tensors(torch.remainder),
        lambda d, r, x, y: d,
        lambda d, r, x, y: Minus(d * torch.floor(x / y)),
    ),
}
RULES = ARITHMETIC | FUNCTIONS | _OF_TWO

_OTHER_NAMES = {"div": "truediv", "true_divide": "truediv", "negative": "neg"}


def name_of(target: object) -> str:
    """Return the name of the rule for one of PyTorch's functions or methods."""
    name = getattr(target, "__name__", str(target)).strip("_")
    name = _OTHER_NAMES.get(name, name)
    if name not in RULES:
        raise NotImplementedError(f"A pointwise formula may use {', '.join(RULES)}, not {name}.")
    return name


def apply(name: str, *operands: Scalar) -> Scalar:
    """Do an operation. Constants give a constant, with NaN or infinity in place of an exception."""
    function = RULES[name].function
    if all(isinstance(operand, int | float) for operand in operands):
        return function(*torch.tensor(operands, dtype=torch.float64, device="cpu")).item()
    return function(*operands)


def accumulate(total: Scalar | None, term: Scalar | Minus) -> Scalar:
    """Add a term to a sum that may still be empty."""
    if isinstance(term, Minus):
        return -term.term if total is None else total - term.term
    return term if total is None else total + term
