"""A parsed formula, and its value in a scope of names."""

import difflib
import math
import operator
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.formulas.parser import Node, Parser, fault
from torch_offshell.numerics.kernels import rules
from torch_offshell.numerics.kernels.dual import Dual, slope_of, value_of
from torch_offshell.numerics.kernels.rules import Scalar


class Function(NamedTuple):
    """What a formula may call, with between `least` and `most` arguments.

    If it `binds` a name, its first argument reaches it as a function of that name's value.
    """

    call: Callable[..., Scalar]
    least: int = 1
    most: int = 1
    binds: str | None = None


class Scope(NamedTuple):
    """The `names` that a formula may use, how to `look_up` one, and its further functions."""

    names: Collection[str]
    look_up: Callable[[str], Scalar]
    functions: Mapping[str, Function] = {}


class ArgumentError(ValueError):
    """Raised by a function, so that the formula can say where it was called."""


def _plain(number: Scalar) -> Scalar:
    return _plain(number.value) if isinstance(number, Dual) else number


def _test(holds: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Make a condition, whose value is 1 or 0."""

    def condition(*operands: Scalar) -> Scalar:
        result = holds(*map(_plain, operands))
        return result.double() if isinstance(result, Tensor) else float(result)

    return condition


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    """Choose point by point."""
    condition = _plain(condition)
    if not isinstance(condition, Tensor):
        return chosen if condition else other
    if isinstance(chosen, Dual) or isinstance(other, Dual):
        return Dual(*(where(condition, part(chosen), part(other)) for part in (value_of, slope_of)))
    chosen = chosen if isinstance(chosen, Tensor) else torch.full_like(condition, chosen)
    return torch.where(condition != 0, chosen, other)


_OPERATORS: dict[str, Callable[..., Scalar]] = {
    **{name: partial(rules.apply, name) for name in rules.ARITHMETIC},
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "and": _test(lambda a, b: (a != 0) & (b != 0)),
    "or": _test(lambda a, b: (a != 0) | (b != 0)),
    "not": _test(lambda a: a == 0),
}
POINTWISE = {
    **{name: Function(partial(rules.apply, name)) for name in rules.FUNCTIONS},
    "ln": Function(partial(rules.apply, "log")),
    "where": Function(where, 3, 3),
    "min": Function(lambda a, b: where(_plain(a) > _plain(b), b, a), 2, 2),
    "max": Function(lambda a, b: where(_plain(a) < _plain(b), b, a), 2, 2),
}
CONSTANTS = {"pi": math.pi, "π": math.pi}


class Formula:
    """A user's text as a tree. `label` names it in errors.

    Values are floats, tensors or dual numbers. Parts that hold only numbers are worked out once.
    """

    def __init__(self, label: str, text: str) -> None:
        self.label, self.text = label, text
        self._tree = Parser(label, text).parse()
        nodes = list(self._tree.walk())
        self.names = {node.word for node in nodes if node.kind == "name"} - CONSTANTS.keys()
        self.calls = {node.word for node in nodes if node.kind == "call"}
        self._constants: dict[int, float] = {}

    @property
    def is_condition(self) -> bool:
        """Whether the outermost operation gives true or false."""
        return self._tree.kind == "operator" and self._tree.word not in rules.ARITHMETIC

    def require_known(self, names: Collection[str], functions: Mapping[str, Function]) -> None:
        """Refuse a name, a function or a count of arguments that such a scope does not have."""
        self._require_known(self._tree, {*names, *CONSTANTS}, {**POINTWISE, **functions})

    def _require_known(self, node: Node, names: set[str], known: Mapping[str, Function]) -> None:
        bound = None
        if node.kind == "name" and node.word not in names:
            if node.word in known:
                self._refuse(node, f"{node.word} is a function, and needs brackets.")
            hint = _nearest(node.word, names) + " A parameter of your own needs a value."
            self._refuse(node, f"the name {node.word!r} is not known here.{hint}")
        if node.kind == "call":
            if node.word not in known:
                hint = _nearest(node.word, known)
                hint = " Write a product with *." if node.word in names else hint
                self._refuse(node, f"the function {node.word!r} is not known here.{hint}")
            _, least, most, bound = known[node.word]
            if not least <= len(node.operands) <= most:
                count = f"{least} or {most}" if least < most else f"{least}"
                self._refuse(node, f"{node.word} takes {count} argument{'s' * (most > 1)}.")
        for place, operand in enumerate(node.operands):
            self._require_known(operand, names | {bound} if bound and not place else names, known)

    def __call__(self, scope: Scope) -> Scalar:
        """Return the value, which may be NaN."""
        return self._evaluate(self._tree, scope)

    def checked(self, scope: Scope) -> Scalar:
        """Return the value, and refuse unknown names and a value that is not finite."""
        self.require_known(scope.names, scope.functions)
        value = self(scope)
        if _is_finite(value):
            return value
        node = self._tree
        while node.kind != "call" or node.word in POINTWISE or not scope.functions[node.word].binds:
            causes = [part for part in node.operands if not _is_finite(self._evaluate(part, scope))]
            if not causes:
                break
            node = causes[0]
        self._refuse(node, "the value is not finite (NaN or infinity) here.")

    def _evaluate(self, node: Node, scope: Scope) -> Scalar:
        if node.kind == "number":
            return float(node.word)
        if node.kind == "name":
            return CONSTANTS.get(node.word) or scope.look_up(node.word)
        if node.start in self._constants:
            return self._constants[node.start]
        function = Function(_OPERATORS[node.word]) if node.kind == "operator" else None
        function = function or scope.functions.get(node.word) or POINTWISE[node.word]
        operands = [self._evaluate(part, scope) for part in node.operands[bool(function.binds) :]]
        if function.binds:
            operands.insert(0, partial(self._with, node.operands[0], scope, function.binds))
        try:
            value = function.call(*operands)
        except ArgumentError as error:
            self._refuse(node, str(error))
        if isinstance(value, float) and all(
            part.kind != "name" or part.word in CONSTANTS for part in node.walk()
        ):
            self._constants[node.start] = value
        return value

    def _with(self, node: Node, scope: Scope, bound: str, value: Scalar) -> Scalar:
        inner = scope._replace(look_up=lambda name: value if name == bound else scope.look_up(name))
        return self._evaluate(node, inner)

    def _refuse(self, node: Node, problem: str) -> NoReturn:
        raise fault(self.label, self.text, node.start, problem) from None


def as_formula(label: str, given: object) -> Formula:
    """Read a formula, which may be a bare number."""
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f"{label} must be a formula in quotes or a number, not {given!r}.")
    return Formula(label, str(given))


def _nearest(word: str, choices: Collection[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in sorted(choices)}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def _is_finite(value: Scalar) -> bool:
    if isinstance(value, Dual):
        return _is_finite(value.value) and _is_finite(value.slope)
    return bool(value.isfinite().all()) if isinstance(value, Tensor) else math.isfinite(value)
