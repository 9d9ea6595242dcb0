"""Runs of native calls and of simple operations, as one call of `tape.cpp`."""

import ctypes
import itertools
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler

_NAMES = "call copy add sub mul div neg abs maximum minimum fma where eq ne lt le"
_CODES = {name: code for code, name in enumerate(_NAMES.split())}


@dataclass(slots=True)
class Call:
    """A compiled function with its one argument, a table of numbers and addresses in `memory`."""

    function: Any
    table: "array[int]"
    memory: object

    def __call__(self) -> None:
        """Run it."""
        self.function(self.table.buffer_info()[0])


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


Operation = Callable[[], object] | Entry


@cache
def runner() -> Any:
    """Return the compiled `tape.cpp`, or None if there is no compiler."""
    source = Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")
    return compiler.function("run", source, (*compiler.CPP, "-ffp-contract=off"))


def _words(entry: Entry | Call, kept: list[object]) -> list[int]:
    if isinstance(entry, Call):
        kept.append(entry)
        address = ctypes.cast(entry.function, ctypes.c_void_p).value or 0
        return [_CODES["call"], 0, address, entry.table.buffer_info()[0], 0, 0]
    if not (out := entry.out).numel():
        return []
    operands = (
        x if isinstance(x, Tensor) else out.new_full((), x, dtype=torch.float64) for x in entry[2:]
    )
    kept += (tensors := [out, *(each.expand_as(out) for each in operands)])
    dims: list[list[int]] = []
    for count, *strides in zip(out.shape, *(each.stride() for each in tensors), strict=True):
        if dims and dims[-1][1:] == [count * stride for stride in strides]:
            dims[-1] = [dims[-1][0] * count, *strides]
        elif count != 1:
            dims.append([count, *strides])
    dims = dims or [[1, 1, 0, 0, 0]]
    addresses = (each.data_ptr() for each in tensors)
    return [_CODES[entry.name], len(dims), *addresses, *itertools.chain(*dims)]


def joined(operations: Sequence[Operation]) -> list[Callable[[], object]]:
    """Return the fewest calls that do these operations."""
    calls: list[Any] = []
    for is_native, group in itertools.groupby(operations, lambda x: isinstance(x, Entry | Call)):
        own: list[Any] = list(group)
        if is_native and (run := runner()):
            kept: list[object] = []
            words = [word for each in own for word in _words(each, kept)]
            own = [Call(run, array("q", [*words, -1]), kept)]
        calls += own
    return calls
