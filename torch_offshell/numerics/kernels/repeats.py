"""How to do one of PyTorch's operations again, into the same result and with the same bits.

The tape takes those whose result IEEE 754 fixes: copies, arithmetic, comparisons, extrema and
choices. PyTorch keeps the rest: sums, whose order is its own affair, and even square roots, which
it does not always round to the nearest.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.tape import (
    END,
    Call,
    Eager,
    Entry,
    Operation,
    leaves,
    runner,
)

_ALLOCATIONS = ("empty", "new_empty", "empty_like", "_unsafe_view")
_CONSTANTS = (
    *("new_zeros", "zeros_like", "zero", "new_ones", "ones_like", "new_full"),
    *("scalar_tensor", "arange", "eye", "lift_fresh"),
)
_SAME = "add sub mul div neg abs maximum minimum eq ne lt le".split()
_NAMES = dict(zip(_SAME, _SAME, strict=True)) | {"clamp_min": "maximum", "clamp_max": "minimum"}
_REVERSED = {"rsub": "sub", "gt": "lt", "ge": "le"}
_EXTREMA = {"amax": "maximum", "amin": "minimum"}


def repeats(
    function: Any, result: Any, args: Sequence[Any], options: dict[str, Any]
) -> list[Operation]:
    """Return the operations that repeat a call of an ATen operator."""
    name = function.overloadpacket.__name__
    if (function.is_view and name != "lift_fresh") or name in _ALLOCATIONS:
        return []
    if isinstance(result, Tensor) and not options.get("rounding_mode"):
        found = list(_entries(name.rstrip("_"), result, args, options))
        if found and all(entry.is_possible() for entry in found if isinstance(entry, Entry)):
            return found
    if function._schema.is_mutable:
        return [Eager(getattr(Tensor, name, function), args, options)]
    if name in _CONSTANTS:  # It may be changed in place.
        return [Eager(_refresh, [torch.clone, result.clone()], {"out": result})]
    return [_into(result, name, Eager(function, args, options))]


def _entries(
    name: str, out: Tensor, args: Sequence[Any], options: dict[str, Any]
) -> Iterator[Operation]:
    if name in _CONSTANTS:
        yield Entry("copy", out, out.clone())
    elif name == "copy" and out.dtype is args[1].dtype is torch.int64:
        yield Entry(name, out.view(torch.float64), args[1].view(torch.float64))
    elif name == "where":
        yield Entry(name, out, args[1], args[2], args[0])
    elif name == "masked_fill":
        yield Entry("where", out, args[2], args[0], args[1])
    elif name in ("cat", "stack", "constant_pad_nd", "flip"):
        yield from _rearranged(name, out, *args)
    elif name in ("amax", "amin", "mean"):
        yield from _reduced(name, out, *args)
    else:
        operands = list(args)
        for place, each in enumerate(args):
            if isinstance(each, Tensor) and each.dtype is torch.bool:
                operands[place] = torch.empty_like(each, dtype=torch.float64)
                yield Entry("where", operands[place], 1.0, 0.0, each)
        factor = options.get("alpha", options.get("value", 1))
        # An entry with no operand is not possible.
        yield from [*_arithmetic(name, out, factor, *operands)] or [Entry("copy", out, None)]


def _arithmetic(name: str, out: Tensor, factor: float, *args: Any) -> Iterator[Entry]:
    if name in ("clone", "_to_copy", "copy", "fill"):
        yield Entry(
            "ne" if out.dtype is torch.bool else "copy", out, args[name in ("copy", "fill")]
        )
    elif name == "addcmul":
        scaled = args[1] if factor == 1 else torch.empty_like(args[1])
        yield from [Entry("mul", scaled, args[1], factor)] * (factor != 1)
        yield from _product_added(name, out, scaled, args[2], args[0])
    elif factor != 1:
        if name in ("add", "sub") and isinstance(args[1], Tensor):
            yield from _product_added(
                "add", out, args[1], factor * (-1) ** (name == "sub"), args[0]
            )
    elif name in _NAMES and len(args) <= 2:
        yield Entry(_NAMES[name], out, *args)
    elif name in _REVERSED and len(args) == 2:
        yield Entry(_REVERSED[name], out, args[1], args[0])
    elif name == "pow" and isinstance(args[1], int | float) and args[1] == 2:
        yield Entry("mul", out, args[0], args[0])
    elif name == "reciprocal":
        yield Entry("div", out, 1.0, args[0])
    elif name in ("bitwise_and", "bitwise_or") and out.dtype is torch.bool:
        both = torch.empty_like(out, dtype=torch.float64)
        yield Entry("mul" if name == "bitwise_and" else "add", both, *args)
        yield Entry("ne", out, both)


def _product_added(name: str, out: Tensor, a: Tensor, b: Any, c: Tensor) -> Iterator[Entry]:
    yield Entry("fma", out, a, b if _fuses(name) else None, c)


@cache
def _fuses(name: str) -> bool:
    """Whether this build of PyTorch rounds only once in `addcmul`, or in `add` with a factor."""
    rows = torch.arange(3 * 202, dtype=torch.float64).sin().view(3, -1)
    for a, b, c in (rows, rows[:, ::2]):
        wanted = c.addcmul(a, b) if name == "addcmul" else c.add(a, alpha=0.7)
        found = torch.empty_like(wanted)
        words = Entry("fma", found, a, b if name == "addcmul" else 0.7, c).words()
        Call(runner(), [*words, END], [found]).run()
        if not torch.equal(found, wanted):
            return False
    return True


def _rearranged(name: str, out: Tensor, source: Any, *args: Any) -> Iterator[Entry]:
    if name in ("cat", "stack") and all(
        part.ndim == out.ndim - (name == "stack") for part in source
    ):
        dim = args[0] if args else 0
        is_cat = name == "cat"
        places = out.split([part.shape[dim] for part in source], dim) if is_cat else out.unbind(dim)
        yield from (Entry("copy", place, part) for place, part in zip(places, source, strict=True))
    elif name == "constant_pad_nd" and min(args[0]) >= 0:
        yield Entry("copy", out, args[1] if args[1:] else 0.0)
        for dim, before in enumerate(args[0][::2], start=1):
            out = out.narrow(-dim, before, source.shape[-dim])
        yield Entry("copy", out, source)
    elif name == "flip" and len(args[0]) == 1:
        pairs = zip(out.unbind(*args[0]), source.unbind(*args[0])[::-1], strict=True)
        yield from (Entry("copy", place, part) for place, part in pairs)


def _reduced(
    name: str, out: Tensor, source: Tensor, dims: Any = (), keeps: bool = False
) -> Iterator[Operation]:
    dims = [dim % source.ndim for dim in dims or range(source.ndim)]
    if name == "mean":  # As PyTorch does it, at half its overhead.
        yield Eager(torch.sum, (source, dims, keeps), {"out": out})
        yield Entry("div", out, out, source.numel() / max(out.numel(), 1))
        return
    yield Entry("copy", out, -torch.inf if name == "amax" else torch.inf)
    for dim in () if keeps else sorted(dims):
        out = out.unsqueeze(dim)
    yield Entry(_EXTREMA[name], out.expand_as(source), source, out.expand_as(source))


def _into(result: Any, name: str, call: Eager) -> Eager:
    """Return a call that computes the same again into `result`, directly if PyTorch has one."""
    module, options = torch.linalg if name.startswith("linalg_") else torch, {"out": result}
    try:
        function = getattr(module, name.removeprefix("linalg_"))
        function(*call.arguments, **call.options, **options)
    except (AttributeError, TypeError, RuntimeError):
        return Eager(_refresh, [call.function, *call.arguments], call.options | options)
    return Eager(function, call.arguments, call.options | options)


def _refresh(function: Callable[..., Any], *arguments: Any, out: Any, **options: Any) -> None:
    new = function(*arguments, **options)
    for kept, found in zip(leaves([out]), leaves([new]), strict=True):
        kept.copy_(found)
