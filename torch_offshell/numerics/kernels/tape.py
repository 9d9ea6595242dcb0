"""The operations of a recording. Runs of native ones become one call of `tape.cpp`."""

import itertools
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler

_NAMES = "call copy add sub mul div neg abs maximum minimum fma where eq ne lt le"
_CODES = {name: code for code, name in enumerate(_NAMES.split())}
END = -1
Word = int | Tensor
"""A number of the tape, or a tensor in place of its address."""


class Call(NamedTuple):
    """A compiled function whose one argument is a table. It `writes` some of the tensors there."""

    function: Any
    table: list[Word]
    writes: Sequence[Tensor]

    def run(self) -> None:
        """Do it."""
        table = array("q", [x if type(x) is int else x.data_ptr() for x in self.table])  # type: ignore[union-attr]
        self.function(table.buffer_info()[0])

    @property
    def reads(self) -> list[Tensor]:
        """The table's other tensors."""
        return [x for x in leaves(self.table) if not any(x is own for own in self.writes)]

    def words(self) -> list[Word]:
        """Return it as `tape.cpp` reads it."""
        return [_CODES["call"], len(self.table), compiler.address(self.function), *self.table]


class Entry(NamedTuple):
    """out = f(a, b, c), for tensors that broadcast and for numbers.

    `fma` is a b + c with one rounding, and `where` is a if c holds and else b. If `out` is b and
    has a stride of zero, the entry is a reduction.
    """

    name: str
    out: Tensor
    a: Any
    b: Any = 0.0
    c: Any = 0.0

    @property
    def writes(self) -> list[Tensor]:
        """Its result."""
        return [self.out]

    @property
    def reads(self) -> list[Tensor]:
        """Its operands that are tensors."""
        return [x for x in self[2:] if isinstance(x, Tensor)]

    def is_possible(self) -> bool:
        """Whether it has the types that the native loop takes."""
        result = torch.bool if _CODES[self.name] >= _CODES["eq"] else torch.float64
        third = torch.bool if self.name == "where" else torch.float64
        return all(
            x.dtype is wanted if isinstance(x, Tensor) else isinstance(x, int | float)
            for x, wanted in zip(
                self[1:], (result, torch.float64, torch.float64, third), strict=True
            )
        )

    def words(self) -> list[Word]:
        """Return it as `tape.cpp` reads it."""
        if not (out := self.out).numel():
            return []
        tensors = [
            out,
            *(x if isinstance(x, Tensor) else _number(float(x).hex()) for x in self[2:]),
        ]
        dims: list[list[int]] = []
        for count, *strides in zip(
            out.shape, *(_strides(x, out.ndim) for x in tensors), strict=True
        ):
            if dims and dims[-1][1:] == [count * stride for stride in strides]:
                dims[-1] = [dims[-1][0] * count, *strides]
            elif count != 1:
                dims.append([count, *strides])
        dims = dims or [[1, 1, 0, 0, 0]]
        return [_CODES[self.name], len(dims), *tensors, *itertools.chain(*dims)]


@lru_cache(maxsize=256)
def _number(text: str) -> Tensor:
    return torch.tensor(float.fromhex(text), dtype=torch.float64, device="cpu")


def _strides(tensor: Tensor, rank: int) -> list[int]:
    """Return those with which it broadcasts."""
    own = [
        stride * (count > 1) for count, stride in zip(tensor.shape, tensor.stride(), strict=True)
    ]
    return ([0] * rank + own)[len(own) :]


class Eager(NamedTuple):
    """A call that PyTorch makes. Its result is the option `out`, unless it works in place."""

    function: Callable[..., object]
    arguments: Sequence[Any]
    options: dict[str, Any]

    @property
    def writes(self) -> list[Tensor]:
        """Its results."""
        return [*leaves([self.options.get("out")])]

    @property
    def reads(self) -> list[Tensor]:
        """Its other tensors."""
        return [*leaves([self.arguments, [v for k, v in self.options.items() if k != "out"]])]


Operation = Call | Entry | Eager


def leaves(values: Sequence[Any], kind: type = Tensor) -> Iterator[Any]:
    """Yield the values of a `kind` in nested lists and tuples."""
    for value in values:
        if isinstance(value, kind):
            yield value
        elif isinstance(value, list | tuple):
            yield from leaves(value, kind)


def mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Return nested lists and tuples, with a function applied to each tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is torch.Size or not isinstance(value, list | tuple):
        return value
    return getattr(type(value), "_make", type(value))([mapped(function, x) for x in value])


@cache
def runner() -> Any:
    """Return the compiled `tape.cpp`, or None if there is no compiler."""
    source = Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")
    return compiler.function("run", source, (*compiler.CPP, "-ffp-contract=off"))
