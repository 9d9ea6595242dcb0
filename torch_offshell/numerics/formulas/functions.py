"""The operators and the functions that act on each point by itself, in any formula."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import rules
from torch_offshell.numerics.kernels.dual import Dual, slope_of, value_of
from torch_offshell.numerics.kernels.rules import Scalar, apply, plain

ANY_NUMBER = 1000
"""The most arguments of `min` and `max`."""


class Function(NamedTuple):
    """What a formula may call, with between `least` and `most` arguments.

    Attributes:
        binds: A name. The first argument then arrives as a function of that name's value.
        when_not_finite: The cause of a result that is not finite, if the arguments are. It may be
            a function of them.
    """

    call: Callable[..., Scalar]
    least: int = 1
    most: int = 1
    binds: str | None = None
    when_not_finite: str | Callable[..., str] = "the value is not finite (NaN or infinity) here."


class ArgumentError(ValueError):
    """Raised by a function, so that the formula can say where it was called."""


def _test(holds: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Return a condition, whose value is 1 or 0."""

    def condition(*operands: Scalar) -> Scalar:
        result = holds(*map(plain, operands))
        return result.double() if isinstance(result, Tensor) else float(result)

    return condition


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    """Return `chosen` where the condition is not zero, and `other` elsewhere."""
    condition = plain(condition)
    if not isinstance(condition, Tensor):
        return chosen if condition else other
    if isinstance(chosen, Dual) or isinstance(other, Dual):
        return Dual(*(where(condition, part(chosen), part(other)) for part in (value_of, slope_of)))
    if not isinstance(chosen, Tensor):
        chosen = condition.new_full((), chosen, dtype=torch.float64)
    return torch.where(condition != 0, chosen, other)


def _extreme(beats: Callable[..., Scalar]) -> Function:
    """As in NumPy, a NaN among the arguments is the result."""
    second_wins = _test(lambda a, b: beats(b, a) | (b != b))

    def of_two(a: Scalar, b: Scalar) -> Scalar:
        return where(second_wins(a, b), b, a)

    return Function(lambda *values: reduce(of_two, values), 2, ANY_NUMBER)


def _of(name: str) -> Callable[..., Scalar]:
    return partial(apply, name)


def _reciprocal_of(name: str) -> Function:
    return Function(lambda x: apply("truediv", 1.0, apply(name, x)))


OPERATORS: dict[str, Callable[..., Scalar]] = {
    **{name: _of(name) for name in rules.ARITHMETIC},
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
    "and": _test(lambda a, b: (a != 0) & (b != 0)),
    "or": _test(lambda a, b: (a != 0) | (b != 0)),
    "not": _test(lambda a: a == 0),
}
_LEAST, _GREATEST = _extreme(operator.lt), _extreme(operator.gt)
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
POINTWISE = {
    **{name: Function(_of(name)) for name in rules.FUNCTIONS},
    **{f"arc{name}": Function(_of(f"a{name}")) for name in _INVERSES},
    **dict.fromkeys(("atan2", "arctan2"), Function(_of("atan2"), 2, 2)),
    **dict.fromkeys(("heaviside", "step"), Function(lambda x: (1 + apply("sign", x)) / 2)),
    "sec": _reciprocal_of("cos"),
    "csc": _reciprocal_of("sin"),
    "cot": _reciprocal_of("tan"),
    "csch": _reciprocal_of("sinh"),
    "coth": _reciprocal_of("tanh"),
    "ln": Function(_of("log")),
    "pow": Function(_of("pow"), 2, 2),
    "cbrt": Function(lambda x: apply("sign", x) * apply("pow", apply("abs", x), 1 / 3)),
    "hypot": Function(_of("hypot"), 2, 2),
    "mod": Function(_of("remainder"), 2, 2),
    "where": Function(where, 3, 3),
    "min": _LEAST,
    "max": _GREATEST,
    "clip": Function(lambda x, low, high: _LEAST.call(_GREATEST.call(x, low), high), 3, 3),
}
CHOOSING = ("where", "min", "max", "clip")
"""These drop some of their arguments' values."""
CONSTANTS = {"pi": math.pi, "π": math.pi}
