"""From a formula's text to a list of operations, each after its operands.

Nothing here recurses, so no depth of brackets and no length of a sum is too much.
"""

import math
import re
from typing import NamedTuple, NoReturn

from torch_offshell.errors import InputError

MAX_LENGTH = 100_000
_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans("\u2010\u2011\u2012\u2013\u2212×·⋅\n\r\t", "-----***   ")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
KEYWORDS = ("and", "or", "not")

# Each operator's operation, and how tightly it binds. A power groups from the right.
_INFIX = {
    "or": ("or", 1),
    "and": ("and", 2),
    **{sign: (sign, 4) for sign in COMPARISONS},
    "+": ("add", 5),
    "-": ("sub", 5),
    "*": ("mul", 6),
    "/": ("truediv", 6),
    "^": ("pow", 8),
    "**": ("pow", 8),
}
_PREFIX = {"not": ("not", 3), "-": ("neg", 7), "+": ("", 7)}


class Node(NamedTuple):
    """A `number`, `name`, `operator` or `call`, and where it `start`s in the text.

    Its `operands` are places in the list of nodes, and all that it needs lies from `first` on.
    """

    kind: str
    word: str
    start: int
    operands: tuple[int, ...] = ()
    first: int = 0


class _Pending(NamedTuple):
    """An operator or a bracket that waits for its last operand. `below` values precede its own."""

    node: Node
    binding: int
    below: int


def fault(label: str, text: str, start: int, problem: str) -> InputError:
    """Return an error on one line that marks a place in the text."""
    before, after = text[max(start - 40, 0) : start], text[start : start + 30]
    excerpt = "…" * (start > 40) + f"{before}▶{after}" + "…" * (len(text) > start + 30)
    shown = "".join(letter if letter.isprintable() else " " for letter in excerpt)
    return InputError(f'{label}, at character {start + 1} of "{shown}": {problem}')


class Parser:
    """Dijkstra's shunting yard for one formula. `label` says in errors which formula it is."""

    def __init__(self, label: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"{label} has {len(text)} characters, past the limit of {MAX_LENGTH}.")
        self._label, self._text = label, text
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        tokens = [Node(str(match.lastgroup), match[0], match.start()) for match in matches]
        self._tokens = [Node("end", "", len(text)), *reversed(tokens)]
        self._nodes: list[Node] = []
        self._values: list[int] = []
        self._pending: list[_Pending] = []

    def parse(self) -> list[Node]:
        """Return the nodes. The last is the whole formula."""
        for index, letter in enumerate(self._text):
            if letter in _SUPERSCRIPTS:
                self._refuse(Node("other", letter, index), "write a power with ^, as in x^2.")
        self._read_operand()
        while (token := self._tokens.pop()).kind != "end":
            if token.word == ")":
                self._close(token)
            else:
                self._read_operator(token)
                self._read_operand()
        self._finish_operators(0)
        if self._pending:
            self._refuse(self._pending[-1].node, "this bracket is never closed.")
        return self._nodes

    def _read_operand(self) -> None:
        """Read signs and opening brackets, up to the next number or name."""
        while True:
            token, count = self._tokens.pop(), len(self._values)
            if token.word in _PREFIX:
                operation, binding = _PREFIX[token.word]
                if operation:
                    node = Node("operator", operation, token.start)
                    self._pending.append(_Pending(node, binding, count))
            elif token.word == "(":
                self._pending.append(_Pending(token, 0, count))
            elif token.kind not in ("number", "name") or token.word in KEYWORDS:
                found = "the formula ends" if token.kind == "end" else f"there is {token.word!r}"
                self._refuse(token, f"a number, a name or '(' is needed, but {found}.")
            elif token.kind == "name" and self._tokens[-1].word == "(":
                self._tokens.pop()
                self._pending.append(_Pending(token._replace(kind="call"), 0, count))
            elif token.kind == "number" and not math.isfinite(float(token.word)):
                self._refuse(token, "this number is too large to be finite.")
            else:
                return self._emit(token, count)

    def _read_operator(self, token: Node) -> None:
        if token.word in _INFIX:
            operation, binding = _INFIX[token.word]
            self._finish_operators(binding)
            last = self._pending[-1].node.word if self._pending else ""
            if operation in COMPARISONS and last in COMPARISONS:
                self._refuse(token, "join two comparisons with 'and'.")
            self._finish_operators(binding - (operation != "pow"))
            node = Node("operator", operation, token.start)
            self._pending.append(_Pending(node, binding, len(self._values) - 1))
            return
        self._finish_operators(0)
        if token.word == "," and self._pending and self._pending[-1].node.kind == "call":
            return
        if token.kind in ("name", "number") or token.word == "(":
            self._refuse(token, "an operator is missing. Write a product with *.")
        hint = {"=": " Compare with ==.", "%": " Use mod(a, b)."}.get(token.word, "")
        self._refuse(token, f"{token.word!r} cannot stand here.{hint}")

    def _close(self, token: Node) -> None:
        self._finish_operators(0)
        if not self._pending:
            self._refuse(token, "this bracket closes nothing.")
        opening, _, below = self._pending.pop()
        if opening.kind == "call":
            self._emit(opening, below)

    def _finish_operators(self, looser: int) -> None:
        while self._pending and self._pending[-1].binding > looser:
            node, _, below = self._pending.pop()
            self._emit(node, below)

    def _emit(self, node: Node, below: int) -> None:
        operands, place = tuple(self._values[below:]), len(self._nodes)
        first = self._nodes[operands[0]].first if operands else place
        self._nodes.append(node._replace(operands=operands, first=first))
        self._values[below:] = [place]

    def _refuse(self, token: Node, problem: str) -> NoReturn:
        raise fault(self._label, self._text, token.start, problem)
