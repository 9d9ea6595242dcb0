"""Pointwise formulas, run operation by operation or fused by `torch.compile`."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.batching import suited
from torch_offshell.numerics.kernels.compiler import fuse
from torch_offshell.numerics.kernels.dual import Dual, duals, slope_of, value_of
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.numerics.kernels.tracing import Formula, Program, trace, trace_reverse

Counts = tuple[int, ...]
"""How many components each argument has."""

_FUSED: ContextVar[bool | None] = ContextVar("fused", default=None)


@contextmanager
def fusion(enabled: bool | None) -> Iterator[None]:
    """Run the kernels that are called in this block compiled, or eagerly.

    On the CPU, False gives the bits of True. None is for work that is never compiled.
    """
    token = _FUSED.set(enabled)
    try:
        yield
    finally:
        _FUSED.reset(token)


def may_be_fused() -> bool:
    """Whether the results here must be those of compiled kernels."""
    return _FUSED.get() is not None and not torch.is_grad_enabled()


def is_fused() -> bool:
    """Whether kernels run compiled here."""
    return bool(_FUSED.get()) and not Kernel.compiler_failed


class Kernel:
    """Turns a formula on lists of components into a function on stacked tensors.

    Arguments are (..., member, nx, ny, nz), and reach the formula as flat lists over the leading
    dimensions. Each list that it returns becomes a tensor (component, member, nx, ny, nz).

    The formula is traced once to straight-line code, which both paths run. Members and points are
    one flat dimension there, so a single compilation serves every grid and every batch.
    """

    compiler_failed = False

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._eager: dict[Counts, Program] = {}
        self._compiled: dict[tuple[Counts, torch.device], Program] = {}
        self._reversed: dict[tuple[Counts, tuple[bool, ...], tuple[bool, ...]], Program] = {}
        self._tangents: dict[tuple[bool, ...], Kernel] = {}
        self.__doc__ = formula.__doc__

    def __call__(self, *fields: Tensor) -> list[Tensor]:
        """Evaluate the formula at every point of every member."""
        shape = fields[0].shape[-4:]
        points = math.prod(shape)
        flat = [field.reshape(-1, points) for field in fields]
        counts = tuple([field.shape[0] for field in flat])
        if counts not in self._eager:
            self._eager[counts] = trace(self._formula, counts)
        program = self._eager[counts]
        if torch.is_grad_enabled() and any(field.requires_grad for field in fields):
            program = partial(_Differentiable.apply, self, suited(program, points))
        elif points > 1 and is_fused():
            flat = [field.contiguous() for field in flat]
            key = counts, flat[0].device
            if key not in self._compiled:
                self._compiled[key] = compiled(program, flat, ["_n"] * len(flat))
            program = self._compiled[key]
        elif not is_fused():
            program = suited(program, points)
        return [result.view(-1, *shape) for result in program(*flat)]

    def tangent(self, *fields: Tensor | Dual) -> list[Tensor]:
        """Return the derivative of the results along the slopes of the arguments that are dual."""
        varied = tuple(isinstance(field, Dual) for field in fields)
        if varied not in self._tangents:
            self._tangents[varied] = Kernel(partial(_tangent, self._formula, varied))
        slopes = (field.slope for field in fields if isinstance(field, Dual))
        return self._tangents[varied](*map(value_of, fields), *slopes)

    def reverse(
        self, flat: Sequence[Tensor], gradients: Sequence[Tensor | None], wanted: tuple[bool, ...]
    ) -> Sequence[Tensor]:
        """Return the gradients of the `wanted` arguments, from those of the results."""
        given = tuple(gradient is not None for gradient in gradients)
        key = tuple(len(field) for field in flat), given, wanted
        if key not in self._reversed:
            self._reversed[key] = trace_reverse(self._formula, *key)
        program = suited(self._reversed[key], flat[0].shape[1])
        return program(*flat, *(g for g in gradients if g is not None))


def compiled(eager: Program, tensors: list[Tensor], patterns: Sequence[str]) -> Program:
    """Return what `fuse` makes of a program, or the program itself if there is no compiler."""
    try:
        return fuse(eager, tensors, patterns)
    except Exception as error:  # No compiler, no headers, no Triton: each raises its own type.
        Kernel.compiler_failed = True
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        logging.getLogger("torch_offshell").warning(
            "torch.compile does not work here, so the slower eager path runs (%s).", cause[:120]
        )
        return eager


def _tangent(
    formula: Formula, varied: tuple[bool, ...], *arguments: list[Scalar]
) -> list[list[Scalar]]:
    slopes = iter(arguments[len(varied) :])
    lifted = [
        duals(values, next(slopes)) if is_varied else values
        for values, is_varied in zip(arguments, varied, strict=False)
    ]
    return [[slope_of(component) for component in result] for result in formula(*lifted)]


class _Differentiable(torch.autograd.Function):
    """A kernel as a single node of autograd's graph."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, program: Program, *flat: Tensor) -> tuple[Tensor, ...]:
        ctx.kernel = kernel
        ctx.save_for_backward(*flat)
        ctx.set_materialize_grads(False)
        return tuple(program(*flat))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        # Not needs_input_grad: a transposed solve wants the unknowns' gradient alone.
        wanted = tuple(
            node is not None and torch._C._will_engine_execute_node(node)
            for node, _ in ctx.next_functions
        )
        found = iter(ctx.kernel.reverse(ctx.saved_tensors, gradients, wanted))
        return None, None, *(next(found) if is_wanted else None for is_wanted in wanted)
