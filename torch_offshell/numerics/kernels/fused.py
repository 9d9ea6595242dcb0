"""Functions of tensors that broadcast, run operation by operation or fused by `torch.compile`.

A `Kernel` takes whole fields only. These mix fields, spectra and numbers for each member.
"""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.kernel import compiled, is_fused
from torch_offshell.numerics.kernels.tracing import Program, trace_tensors


def fused(*patterns: str) -> Callable[[Program], Program]:
    """Fuse a function that returns a list of tensors, and sums over short dimensions at most.

    Each argument has a pattern, with a character for each dimension. A letter is a size that may
    change without a new compilation, and `_` is one that may not. The last pattern serves any
    further arguments.
    """

    def decorate(function: Program) -> Program:
        programs: dict[object, Program] = {}

        @cache
        def described(count: int) -> tuple[list[str], list[tuple[int, int]]]:
            own = [*patterns, *patterns[-1:] * (count - len(patterns))]
            return own, [
                (i, dim) for i, each in enumerate(own) for dim, c in enumerate(each) if c == "_"
            ]

        def call(*tensors: Tensor) -> Sequence[Tensor]:
            if not is_fused() or torch.is_grad_enabled():
                return function(*tensors)
            (own, fixed), arguments = (
                described(len(tensors)),
                [each.contiguous() for each in tensors],
            )
            key = tensors[0].device, len(tensors), *[tensors[i].shape[dim] for i, dim in fixed]
            if key not in programs:
                programs[key] = compiled(trace_tensors(function, len(tensors)), arguments, own)
            return programs[key](*arguments)

        return call

    return decorate


def short_product(left: Tensor, right: Tensor, base: Tensor | None = None) -> Tensor:
    """Return `base` plus the matrix product, for each member, in a way that can be fused."""
    if isinstance(left, Tensor):
        right = right.expand(len(left), -1, -1)
        return torch.bmm(left, right) if base is None else torch.baddbmm(base, left, right)
    product = (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)
    return product if base is None else base + product
