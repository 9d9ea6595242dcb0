"""From a formula's text to its tree."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from torch_offshell.errors import InputError

MAX_LENGTH, MAX_DEPTH = 4000, 60

_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|<=|>=|[-+*/^(),<>])|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans("\u2010\u2011\u2012\u2013\u2212×·⋅\n\r\t", "-----***   ")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

# Each operator's operation, and how tightly it binds. A power groups from the right.
_INFIX = {
    "or": ("or", 1),
    "and": ("and", 2),
    **{sign: (sign, 4) for sign in ("<", "<=", ">", ">=")},
    "+": ("add", 5),
    "-": ("sub", 5),
    "*": ("mul", 6),
    "/": ("truediv", 6),
    "^": ("pow", 8),
    "**": ("pow", 8),
}
_PREFIX = {"not": ("not", 3), "-": ("neg", 7), "+": ("", 7)}
KEYWORDS = ("and", "or", "not")


class Node(NamedTuple):
    """A `number`, `name`, `operator` or `call`, and where it stands in the text."""

    kind: str
    word: str
    start: int
    operands: tuple["Node", ...] = ()
    depth: int = 1

    def walk(self) -> Iterator["Node"]:
        """Yield every node, operands first."""
        for operand in self.operands:
            yield from operand.walk()
        yield self


def fault(label: str, text: str, start: int, problem: str) -> InputError:
    """Return an error on one line that marks a place in the text."""
    before, after = text[max(start - 40, 0) : start], text[start : start + 30]
    excerpt = "…" * (start > 40) + f"{before}▶{after}" + "…" * (len(text) > start + 30)
    shown = "".join(letter if letter.isprintable() else " " for letter in excerpt)
    return InputError(f'{label}, at character {start + 1} of "{shown}": {problem}')


class Parser:
    """Precedence climbing over one formula. `label` says in errors which formula it is."""

    def __init__(self, label: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"{label} has {len(text)} characters, past the limit of {MAX_LENGTH}.")
        self._label, self._text = label, text
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        tokens = [Node(str(match.lastgroup), match[0], match.start()) for match in matches]
        self._waiting = [Node("end", "", len(text)), *reversed(tokens)]

    def parse(self) -> Node:
        """Return the tree."""
        for index, letter in enumerate(self._text):
            if letter in _SUPERSCRIPTS:
                self._refuse(Node("other", letter, index), "write a power with ^, as in x^2.")
        tree = self._expression(0, 0)
        if (token := self._waiting[-1]).kind != "end":
            self._refuse_after_value(token)
        return tree

    def _expression(self, tightness: int, nesting: int) -> Node:
        if nesting > MAX_DEPTH:
            self._refuse(self._waiting[-1], f"it is nested past the limit of {MAX_DEPTH} levels.")
        left, compared = self._operand(nesting + 1), False
        while (token := self._waiting[-1]).word in _INFIX and _INFIX[token.word][1] > tightness:
            operation, binding = _INFIX[self._waiting.pop().word]
            if compared and operation[0] in "<>":
                self._refuse(token, "join two comparisons with 'and'.")
            compared = operation[0] in "<>"
            right = self._expression(binding - 2 * (operation == "pow"), nesting + 1)
            left = self._node("operator", operation, token, left, right)
        return left

    def _operand(self, nesting: int) -> Node:
        token = self._waiting.pop()
        if token.word in _PREFIX:
            operation, binding = _PREFIX[token.word]
            operand = self._expression(binding, nesting)
            return self._node("operator", operation, token, operand) if operation else operand
        if token.word == "(":
            inner = self._expression(0, nesting)
            self._close(token)
            return inner
        if token.kind == "number" and not math.isfinite(float(token.word)):
            self._refuse(token, "this number is too large to be finite.")
        if token.kind not in ("number", "name") or token.word in KEYWORDS:
            found = "the formula ends" if token.kind == "end" else f"there is {token.word!r}"
            self._refuse(token, f"a number, a name or '(' is needed, but {found}.")
        if token.kind == "number" or self._waiting[-1].word != "(":
            return token
        opening, arguments = self._waiting.pop(), [self._expression(0, nesting)]
        while self._waiting[-1].word == ",":
            self._waiting.pop()
            arguments.append(self._expression(0, nesting))
        self._close(opening)
        return self._node("call", token.word, token, *arguments)

    def _node(self, kind: str, word: str, token: Node, *operands: Node) -> Node:
        depth = 1 + max(operand.depth for operand in operands)
        if depth > 3 * MAX_DEPTH:
            self._refuse(token, f"it chains operations past the limit of {3 * MAX_DEPTH}.")
        return Node(kind, word, token.start, operands, depth)

    def _close(self, opening: Node) -> None:
        token = self._waiting.pop()
        if token.kind == "end":
            self._refuse(opening, "this bracket is never closed.")
        if token.word != ")":
            self._refuse_after_value(token)

    def _refuse_after_value(self, token: Node) -> NoReturn:
        if token.word == ")":
            self._refuse(token, "this bracket closes nothing.")
        if token.kind in ("name", "number") or token.word == "(":
            self._refuse(token, "an operator is missing. Write a product with *.")
        self._refuse(token, f"{token.word!r} cannot stand here.")

    def _refuse(self, token: Node, problem: str) -> NoReturn:
        raise fault(self._label, self._text, token.start, problem)
