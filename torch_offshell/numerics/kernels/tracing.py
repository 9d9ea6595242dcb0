"""Turning a pointwise formula, or its reverse-mode derivative, into a list of operations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.rules import FUNCTIONS, RULES, Scalar, accumulate, name_of

Formula = Callable[..., Sequence[Sequence[Scalar]]]
Operand = int | float
"""An earlier operation's place, or a constant."""


class Operation(NamedTuple):
    """One of the `RULES`, or a `load`, whose operands are an argument's place and a component's."""

    name: str
    operands: tuple[Operand, ...]


class Trace(NamedTuple):
    """Straight-line code: the operations that the results need, by their places, in order."""

    operations: dict[int, Operation]
    results: list[list[Operand]]


def _binary(name: str, reflected: bool = False) -> Callable[[_Symbol, Scalar], Scalar]:
    def method(self: _Symbol, other: Scalar) -> Scalar:
        if isinstance(other, Dual):
            return NotImplemented
        return self.tape.add(name, *((other, self) if reflected else (self, other)))

    return method


class _Symbol:
    """The result of an operation on a tape."""

    def __init__(self, tape: _Tape, place: int) -> None:
        self.tape, self.place = tape, place

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __pow__, __rpow__ = _binary("pow"), _binary("pow", reflected=True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", reflected=True)

    def __neg__(self) -> _Symbol:
        return self.tape.add("neg", self)

    def __abs__(self) -> _Symbol:
        return self.tape.add("abs", self)

    def __getattr__(self, name: str) -> Callable[[], _Symbol]:
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda: self.tape.add(name, self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return next(a for a in args if isinstance(a, _Symbol)).tape.add(name_of(func), *args)


def _operand(value: Scalar) -> Operand:
    return value.place if isinstance(value, _Symbol) else float(value)


class _Tape:
    """Collects operations, each only once."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._places: dict[str, int] = {}
        self._arguments = 0

    def add(self, name: str, *operands: Scalar) -> _Symbol:
        return self._symbol(Operation(name, tuple(map(_operand, operands))))

    def _symbol(self, operation: Operation) -> _Symbol:
        # The text tells the place 1 from the constant 1.0.
        place = self._places.setdefault(repr(operation), len(self.operations))
        if place == len(self.operations):
            self.operations.append(operation)
        return _Symbol(self, place)

    def argument(self, count: int) -> list[Scalar]:
        self._arguments += 1
        return [self._symbol(Operation("load", (self._arguments - 1, i))) for i in range(count)]

    def value(self, operand: Operand) -> Scalar:
        return _Symbol(self, operand) if isinstance(operand, int) else operand

    def finished(self, results: Sequence[Sequence[Scalar]]) -> Trace:
        places = [[_operand(component) for component in result] for result in results]
        needed = {place for result in places for place in result if isinstance(place, int)}
        for place in reversed(range(len(self.operations))):
            if place in needed:
                needed.update(inputs_of(self.operations[place]))
        return Trace({place: self.operations[place] for place in sorted(needed)}, places)


def inputs_of(operation: Operation) -> list[int]:
    """Return the places of the operations that this one reads."""
    return [] if operation.name == "load" else [x for x in operation.operands if isinstance(x, int)]


def trace(formula: Formula, counts: Sequence[int]) -> Trace:
    """Return the formula's operations, for arguments of so many components."""
    tape = _Tape()
    return tape.finished(formula(*map(tape.argument, counts)))


def reversed_formula(
    formula: Formula, count: int, given: Sequence[bool], wanted: Sequence[bool]
) -> Formula:
    """Return the formula for the gradients of the `wanted` arguments, from the `given` results'.

    It takes the formula's `count` arguments and then the given gradients. It recomputes what it
    needs, where autograd would hold on to each of a formula's hundreds of intermediate fields.
    """

    def gradients_of(*arguments: list[Scalar]) -> list[list[Scalar]]:
        tape: _Tape = arguments[0][0].tape
        results = [
            r for r, is_given in zip(formula(*arguments[:count]), given, strict=True) if is_given
        ]
        found: dict[int, Scalar] = {}
        for result, of_result in zip(results, arguments[count:], strict=True):
            for component, gradient in zip(result, of_result, strict=True):
                if isinstance(component, _Symbol):
                    found[component.place] = accumulate(found.get(component.place), gradient)
        for place, (name, operands) in reversed([*enumerate(tape.operations)]):
            if place in found and name != "load":
                values = [tape.value(operand) for operand in (place, *operands)]
                for operand, partial in zip(operands, RULES[name].partials, strict=True):
                    if isinstance(operand, int):
                        found[operand] = accumulate(
                            found.get(operand), partial(found[place], *values)
                        )
        chosen = (a for a, is_wanted in zip(arguments, wanted, strict=False) if is_wanted)
        return [[found.get(component.place, 0.0) for component in argument] for argument in chosen]

    return gradients_of
