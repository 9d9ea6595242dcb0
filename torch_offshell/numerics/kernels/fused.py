"""Functions of tensors that broadcast, run operation by operation or fused by `torch.compile`.

A `Kernel` takes whole fields only. These mix fields, spectra and numbers for each member.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.kernel import compiled, is_fused, may_be_fused
from torch_offshell.numerics.kernels.tracing import Program, trace_tensors


def fused(*patterns: str) -> Callable[[Program], Program]:
    """Fuse a function that returns a list of tensors, and sums only by the helpers of this file.

    Each argument has a pattern, with a character for each dimension. A letter is a size that may
    change without a new compilation, and `_` is one that may not. The last pattern serves any
    further arguments.

    Where it `may_be_fused` but is not, the traced code runs, so that the bits are the same.
    """

    def decorate(function: Program) -> Program:
        programs: dict[object, Program] = {}

        @cache
        def traced(count: int) -> tuple[Program, list[str], list[tuple[int, int]]]:
            own = [*patterns, *patterns[-1:] * (count - len(patterns))]
            fixed = [(i, d) for i, each in enumerate(own) for d, c in enumerate(each) if c == "_"]
            return trace_tensors(function, count), own, fixed

        def call(*tensors: Tensor) -> Sequence[Tensor]:
            if not may_be_fused():
                return function(*tensors)
            program, own, fixed = traced(len(tensors))
            arguments = [each.contiguous() for each in tensors]
            if not is_fused():
                return program(*arguments)
            key = tensors[0].device, len(tensors), *[tensors[i].shape[dim] for i, dim in fixed]
            if key not in programs:
                # Traced anew, or the compiler would take a second shape as a hint to allow any.
                programs[key] = compiled(trace_tensors(function, len(tensors)), arguments, own)
            return programs[key](*arguments)

        return call

    return decorate


# On tensors these call PyTorch's own routines. When traced they fix the order of the arithmetic.


def short_sum(values: Tensor, dim: int, count: int) -> Tensor:
    """Sum over a dimension of `count` entries, and keep it."""
    if isinstance(values, Tensor):
        return values.sum(dim, keepdim=True)
    return reduce(operator.add, (values.narrow(dim, index, 1) for index in range(count)))


def short_product(left: Tensor, right: Tensor, depth: int, base: Tensor | None = None) -> Tensor:
    """Return `base` plus each member's matrix product, which sums over `depth` entries."""
    if isinstance(left, Tensor):
        right = right.expand(len(left), -1, -1)
        return torch.bmm(left, right) if base is None else torch.baddbmm(base, left, right)
    terms = [left.narrow(-1, index, 1) * right.narrow(-2, index, 1) for index in range(depth)]
    return reduce(operator.add, terms if base is None else [*terms, base])


def add_product(base: Tensor, left: Tensor, right: Tensor, factor: float) -> Tensor:
    """Return base + factor left right."""
    if isinstance(base, Tensor):
        return base.addcmul(left, right, value=factor)
    return base + factor * left * right
