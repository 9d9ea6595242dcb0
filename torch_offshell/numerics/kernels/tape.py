"""Runs of a recording's simplest operations as one call of `tape.cpp`.

Only those are taken whose result IEEE 754 fixes to the bit: copies, the four operations of
arithmetic, comparisons and choices.
"""

import ctypes
import itertools
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler

_NAMES = "copy add sub mul div neg abs maximum minimum where eq ne lt gt"
_CODES = {name: code for code, name in enumerate(_NAMES.split())}
_CODES |= {"clamp_min": _CODES["maximum"], "clamp_max": _CODES["minimum"], "clone": 0}


class Entry(NamedTuple):
    """One operation: out = f(a, b), or with a `choice` a where that holds and b elsewhere."""

    name: str
    out: Tensor
    a: Any
    b: Any = 0.0
    choice: Tensor | None = None

    def is_possible(self) -> bool:
        """Whether it has the types that the native loop takes."""
        wanted = torch.bool if _CODES[self.name] >= _CODES["eq"] else torch.float64
        operands = (
            x.dtype is torch.float64 if isinstance(x, Tensor) else x is not None for x in self[2:4]
        )
        return self.out.dtype is wanted and all(operands)


Operation = Callable[[], object] | Entry


@cache
def _run() -> Callable[[int], None] | None:
    source = Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")
    if (library := compiler.library(source, (*compiler.CPP, "-ffp-contract=off"))) is None:
        return None
    library.run.argtypes, library.run.restype = [ctypes.c_void_p], None
    return library.run


def entries(name: str, result: Any, args: Sequence[Any], options: dict[str, Any]) -> list[Entry]:
    """Return what does one of PyTorch's operations again, or nothing if the tape cannot."""
    if (
        _run() is None
        or not isinstance(result, Tensor)
        or options.keys() & {"alpha", "rounding_mode"}
    ):
        return []
    found = list(_entries(name.rstrip("_"), result, *args))
    return found if all(entry.is_possible() for entry in found) else []


def _entries(name: str, out: Tensor, *args: Any) -> Iterator[Entry]:
    if name in ("copy", "fill"):
        yield Entry("copy", out, args[1])
    elif name in ("new_zeros", "zeros_like", "zero"):
        yield Entry("copy", out, 0.0)
    elif name in ("scalar_tensor", "arange", "eye", "lift_fresh", "new_full", "ones_like"):
        yield Entry("copy", out, out.clone())
    elif name == "where":
        yield Entry(name, out, args[1], args[2], args[0])
    elif name in _CODES and len(args) <= 2:
        yield Entry(name, out, *args)
    elif name == "rsub" and len(args) == 2:
        yield Entry("sub", out, args[1], args[0])
    elif name == "pow" and isinstance(args[1], int | float) and args[1] == 2:
        yield Entry("mul", out, args[0], args[0])
    elif name in ("cat", "stack") and all(part.numel() for part in args[0]):
        parts, dim = args[0], args[1] if args[1:] else 0
        places = (
            out.split([part.shape[dim] for part in parts], dim)
            if name == "cat"
            else out.unbind(dim)
        )
        yield from (Entry("copy", place, part) for place, part in zip(places, parts, strict=True))
    elif name == "constant_pad_nd" and min(args[1]) >= 0:
        yield Entry("copy", out, args[2] if args[2:] else 0.0)
        for dim, before in enumerate(args[1][::2], start=1):
            out = out.narrow(-dim, before, args[0].shape[-dim])
        yield Entry("copy", out, args[0])


def _words(entry: Entry, kept: list[object]) -> list[int]:
    out = entry.out
    choice = out.new_zeros((), dtype=torch.bool) if entry.choice is None else entry.choice
    a, b = (
        x if isinstance(x, Tensor) else out.new_full((), x, dtype=torch.float64) for x in entry[2:4]
    )
    kept += (tensors := [out, *(each.expand_as(out) for each in (a, b, choice))])
    dims: list[list[int]] = []
    for count, *strides in zip(out.shape, *(each.stride() for each in tensors), strict=True):
        if dims and dims[-1][1:] == [count * stride for stride in strides]:
            dims[-1] = [dims[-1][0] * count, *strides]
        elif count != 1:
            dims.append([count, *strides])
    dims = dims or [[1, 0, 0, 0, 0]]
    return [
        _CODES[entry.name],
        len(dims),
        *(t.data_ptr() for t in tensors),
        *itertools.chain(*dims),
    ]


def joined(operations: Sequence[Operation], kept: list[object]) -> list[Callable[[], object]]:
    """Return the calls that do these operations. What their memory needs is added to `kept`."""
    calls: list[Any] = []
    for is_entry, group in itertools.groupby(operations, lambda each: isinstance(each, Entry)):
        if is_entry and (run := _run()):
            words = (
                word for each in group if isinstance(each, Entry) for word in _words(each, kept)
            )
            kept.append(table := array("q", [*words, -1]))
            calls.append(partial(run, table.buffer_info()[0]))
        else:
            calls += group
    return calls
