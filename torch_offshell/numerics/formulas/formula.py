"""A parsed formula, and its value in a scope of names."""

import difflib
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.formulas.functions import (
    ANY_NUMBER,
    CHOOSING,
    CONSTANTS,
    OPERATORS,
    POINTWISE,
    ArgumentError,
    Function,
)
from torch_offshell.numerics.formulas.parser import Node, Parser, fault
from torch_offshell.numerics.formulas.tabulated import split_tables
from torch_offshell.numerics.kernels import rules
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.rules import Scalar


class Scope(NamedTuple):
    """The `names` that a formula may use, how to `look_up` one, and its further functions."""

    names: Collection[str]
    look_up: Callable[[str], Scalar]
    functions: Mapping[str, Function] = {}


class Formula:
    """A user's text as a list of operations. `label` names it in errors.

    The `source` is the `text`, followed by any tables that it calls.
    Values are floats, tensors or dual numbers. Parts that hold only numbers are worked out once.
    """

    def __init__(self, label: str, text: str) -> None:
        self.label, self.source, (self.text, self._tables) = label, text, split_tables(text)
        self._nodes = Parser(label, self.text).parse()
        self.words = {node.word for node in self._nodes if node.kind == "name"}
        self.names = self.words - CONSTANTS.keys()
        self.calls = {node.word for node in self._nodes if node.kind == "call"}
        self._chooses = not self.calls.isdisjoint(CHOOSING)
        self._constants = {
            place: float(CONSTANTS.get(node.word, node.word))
            for place, node in enumerate(self._nodes)
            if node.kind == "number" or (node.kind == "name" and node.word in CONSTANTS)
        }

    @property
    def is_condition(self) -> bool:
        """Whether the outermost operation gives true or false."""
        return self._nodes[-1].kind == "operator" and self._nodes[-1].word not in rules.ARITHMETIC

    def names_within(self, function: str) -> set[str]:
        """Return the names that stand in the arguments of a function."""
        calls = ((p, n) for p, n in enumerate(self._nodes) if n[:2] == ("call", function))
        inside = (node for place, call in calls for node in self._nodes[call.first : place])
        return {node.word for node in inside if node.kind == "name"}

    def require_known(self, names: Collection[str], functions: Mapping[str, Function]) -> None:
        """Refuse a name, a function or a count of arguments that such a scope does not have."""
        known, names = {**POINTWISE, **functions, **self._tables}, {*names, *CONSTANTS}
        bound: dict[int, str] = {}
        for place, node in reversed(list(enumerate(self._nodes))):
            if node.kind == "call" and node.word in known and (name := known[node.word].binds):
                if place in bound:
                    self._refuse(node, f"{node.word} cannot stand within itself.")
                bound |= dict.fromkeys(range(node.first, node.operands[0] + 1), name)
        for place, node in sorted(enumerate(self._nodes), key=lambda item: item[1].start):
            if node.kind == "call":
                self._require_callable(node, names, known)
            elif node.kind == "name" and node.word not in names and node.word != bound.get(place):
                if node.word in known:
                    self._refuse(node, f"{node.word} is a function, and needs brackets.")
                hint = _nearest(node.word, names) + " A parameter of your own needs a value."
                self._refuse(node, f"the name {node.word!r} is not known here.{hint}")

    def _require_callable(self, node: Node, names: set[str], known: Mapping[str, Function]) -> None:
        if node.word not in known:
            hint = " Write a product with *." if node.word in names else _nearest(node.word, known)
            self._refuse(node, f"the function {node.word!r} is not known here.{hint}")
        least, most = known[node.word][1:3]
        if not least <= len(node.operands) <= most:
            more = "" if least == most else f" {'to' if most == ANY_NUMBER else 'or'} {most}"
            self._refuse(node, f"{node.word} takes {least}{more} argument{'s' * (most > 1)}.")

    def __call__(self, scope: Scope) -> Scalar:
        """Return the value, which may be NaN."""
        return self._value(len(self._nodes) - 1, scope)

    def checked(self, scope: Scope) -> Scalar:
        """Return the value, and refuse unknown names and a value that is not finite."""
        self.require_known(scope.names, scope.functions)
        values = self._values(len(self._nodes) - 1, scope, keep=True)
        node = self._nodes[-1]
        if is_finite(value := values[len(self._nodes) - 1]):
            return value
        while causes := [place for place in node.operands if not is_finite(values[place])]:
            node = self._nodes[causes[0]]
        cause = self._function(node, scope).when_not_finite
        self._refuse(node, cause(*map(values.get, node.operands)) if callable(cause) else cause)

    def margin(self, scope: Scope) -> tuple[Scalar, Scalar]:
        """Return a condition's value, and a number whose sign changes with it."""
        values, margins = self._values(len(self._nodes) - 1, scope, keep=True), {}
        for place in sorted(values):
            node = self._nodes[place]
            word = node.word if node.kind == "operator" else ""
            if word in ("<", "<=", ">", ">="):
                left, right = (values[each] for each in node.operands)
                margins[place] = left - right if ">" in word else right - left
            elif word in ("and", "or", "not"):
                own: list[Scalar] = [margins.get(each, values[each]) for each in node.operands]
                extreme = POINTWISE["min" if word == "and" else "max"]
                margins[place] = -own[0] if word == "not" else extreme.call(*own)
        return values[place], margins.get(place, values[place])

    def _function(self, node: Node, scope: Scope) -> Function:
        if node.kind == "call":
            own = self._tables.get(node.word) or scope.functions.get(node.word)
            return own or POINTWISE[node.word]
        return Function(OPERATORS.get(node.word, scope.look_up))

    def _value(self, last: int, scope: Scope) -> Scalar:
        return self._values(last, scope, keep=False)[last]

    def _values(self, last: int, scope: Scope, keep: bool) -> dict[int, Scalar]:
        """Evaluate one node. Unless they are to be kept, its operands' values are freed."""
        values: dict[int, Scalar] = {}
        places: list[int] = []
        place = last
        while place >= self._nodes[last].first:  # Backwards, to skip what is not to be evaluated.
            node = self._nodes[place]
            if place in self._constants and not keep:
                values.setdefault(place, self._constants[place])
            if place in values:
                place = node.first - 1
                continue
            if node.kind == "call" and (bound := self._function(node, scope).binds):
                values[node.operands[0]] = partial(self._with, node.operands[0], scope, bound)
            places.append(place)
            place -= 1
        for place in reversed(places):
            operands = self._nodes[place].operands
            arguments = [values[each] if keep else values.pop(each) for each in operands]
            values[place] = self._apply(place, arguments, scope)
        return values

    def _apply(self, place: int, arguments: list[Scalar], scope: Scope) -> Scalar:
        node = self._nodes[place]
        if place in self._constants:
            return self._constants[place]
        if node.kind == "name":
            return scope.look_up(node.word)
        if self._chooses and torch.is_grad_enabled():
            arguments = _without_nan_gradients(arguments)
        try:
            value = self._function(node, scope).call(*arguments)
        except ArgumentError as error:
            self._refuse(node, str(error))
        if isinstance(value, float) and all(each in self._constants for each in node.operands):
            self._constants[place] = value
        return value

    def _with(self, place: int, scope: Scope, bound: str, value: Scalar) -> Scalar:
        inner = scope._replace(look_up=lambda name: value if name == bound else scope.look_up(name))
        return self._value(place, inner)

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


def _parts(value: Scalar) -> Iterator[Scalar]:
    if isinstance(value, Dual):
        yield from (*_parts(value.value), *_parts(value.slope))
    elif not callable(value):
        yield value


def is_finite(value: Scalar) -> bool:
    """Whether a value, and its slope if it is a dual number, is finite everywhere."""
    return all(
        bool(part.isfinite().all()) if isinstance(part, Tensor) else math.isfinite(part)
        for part in _parts(value)
    )


def _without_nan_gradients(arguments: list[Scalar]) -> list[Scalar]:
    """Return the same values, with gradients that are 0 at each point where they would be NaN.

    A branch that is not chosen gets the gradient 0, which autograd would multiply by the branch's
    own slope. In where(x > 0, sqrt(x), 0) that slope is NaN.
    """
    tensors = [part for each in arguments for part in _parts(each) if isinstance(part, Tensor)]
    if not any(tensor.requires_grad for tensor in tensors):
        return arguments
    shape = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))

    def guarded(value: Scalar) -> Scalar:
        if isinstance(value, Dual):
            return Dual(guarded(value.value), guarded(value.slope))
        if isinstance(value, Tensor) and (value := value.expand(shape)).requires_grad:
            value.register_hook(lambda g: None if g is None else g.masked_fill(g.isnan(), 0))
        return value

    return list(map(guarded, arguments))
