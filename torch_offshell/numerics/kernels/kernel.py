"""Pointwise formulas, run operation by operation or as one compiled loop."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler, printing
from torch_offshell.numerics.kernels.dual import Dual, duals, slope_of, value_of
from torch_offshell.numerics.kernels.recorder import is_recording, run_native
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.numerics.kernels.tape import Call, Word
from torch_offshell.numerics.kernels.tracing import Formula, reversed_formula, trace

_COMPILE = ContextVar("compile", default="off")
_COMPILING_SECONDS = 2e-4
"""For each operation. With `auto` a kernel is compiled once it has run eagerly for as long."""


@contextmanager
def compiling(choice: str) -> Iterator[None]:
    """Compile the kernels that this block calls: `on`, `off`, or `auto` when that repays itself.

    On the CPU `auto` and `on` give the same bits. On a GPU only `on` compiles, by `torch.compile`.
    """
    token = _COMPILE.set(choice)
    try:
        yield
    finally:
        _COMPILE.reset(token)


def compiling_choice() -> str:
    """Return the choice of the innermost `compiling` block."""
    return _COMPILE.get()


class _Program:
    """A formula for arguments (component, member, point) of given sizes. Some are `shared`."""

    def __init__(self, formula: Formula, counts: Sequence[int], shared: Sequence[bool]) -> None:
        self._trace, self._shared = trace(formula, counts), shared
        self._native: Callable[[int], None] | None = None
        self._is_printable, self._seconds = printing.is_printable(self._trace), 0.0
        # The time at which it is compiled must change no bit.
        has_root = printing.has_root(self._trace)
        self._due = 0.0 if has_root else _COMPILING_SECONDS * len(self._trace.operations)

    @cached_property
    def _eager(self) -> Callable[..., list[Tensor]]:
        return printing.as_python(self._trace, len(self._shared))

    @cached_property
    def _on_gpu(self) -> Callable[..., list[Tensor]]:
        compiled = torch.compile(self._eager, fullgraph=True, dynamic=True)

        def call(*arguments: Any) -> list[Tensor]:
            try:
                return compiled(*arguments)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:  # No Triton, no headers: each has its own kind.
                logging.getLogger("torch_offshell").warning(
                    "torch.compile fails here, so the slower eager path runs (%.120s).", error
                )
                vars(self)["_on_gpu"] = self._eager
                return self._eager(*arguments)

        return call

    def __call__(
        self, arguments: list[Tensor], members: int, points: int, dim: int
    ) -> list[Tensor]:
        choice, first = _COMPILE.get(), arguments[0]
        if choice != "off" and first.is_cpu and self._is_printable:
            builds = choice == "on" or self._seconds >= self._due or is_recording()
            if self._native is None and (builds or not self._seconds):
                self._load(builds)
            if self._native and all(each.dtype is torch.float64 for each in arguments):
                return self._run_native(self._native, arguments, members, points, dim)
        start, like = time.perf_counter(), first.new_empty(()).expand(members, points)
        program = self._on_gpu if choice == "on" and first.is_cuda else self._eager
        results = program(like, dim, *arguments)
        self._seconds += (time.perf_counter() - start) * (choice != "off")
        return results

    def _load(self, builds: bool) -> None:
        source = printing.as_c(self._trace, self._shared)
        self._native = compiler.function("kernel", source, compiler.C, builds)
        self._is_printable = bool(self._native) or not builds

    def _run_native(
        self,
        native: Callable[[int], None],
        tensors: list[Tensor],
        members: int,
        points: int,
        dim: int,
    ) -> list[Tensor]:
        width = max(points, printing.LANES)
        if points < width:  # The loop needs a whole vector.
            pad = partial(torch.nn.functional.pad, pad=(0, width - points), value=1.0)
            tensors = [
                t if shared else pad(t) for t, shared in zip(tensors, self._shared, strict=True)
            ]
        tensors = [t if t.stride(2) == 1 or t.shape[2] == 1 else t.contiguous() for t in tensors]
        sizes = [(members, len(r)) if dim else (len(r), members) for r in self._trace.results]
        results = [tensors[0].new_empty(*size, width) for size in sizes]
        table: list[Word] = [members, width, torch.get_num_threads()]
        for each in tensors:
            table += each, each.stride(0), each.stride(1) * (each.shape[1] > 1)
        for each in results:
            table += each, each.stride(dim), each.stride(1 - dim)
        run_native(Call(native, table, results))
        return results if points == width else [each[..., :points].contiguous() for each in results]


class Kernel:
    """Turns a formula on lists of components into a function on stacked tensors.

    Arguments are (..., member, nx, ny, nz), and reach the formula as flat lists over the leading
    dimensions. Each list that it returns becomes a tensor (component, member, nx, ny, nz). An
    argument may have one member for all, or one point. One compilation serves every grid and batch.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula, self.__doc__ = formula, formula.__doc__
        self._programs: dict[object, _Program] = {}
        self._derived: dict[object, Kernel] = {}

    def __call__(self, *fields: Tensor) -> list[Tensor]:
        """Evaluate the formula at every point of every member."""
        shapes = [field.shape[-4:] for field in fields]
        flat = [f.reshape(-1, s[0], math.prod(s[1:])) for f, s in zip(fields, shapes, strict=True)]
        domain = max((shape[1:] for shape in shapes), key=math.prod)
        return [result.view(*result.shape[:2], *domain) for result in self.flat(flat)]

    def on_modes(self, *arguments: Tensor) -> list[Tensor]:
        """Do the same with tensors (member, component, mode)."""
        return self.flat([argument.transpose(0, 1) for argument in arguments], dim=1)

    def flat(self, arguments: list[Tensor], dim: int = 0) -> list[Tensor]:
        """Take tensors (component, member, point). The results' components lie along `dim`."""
        if torch.is_grad_enabled() and any(each.requires_grad for each in arguments):
            return list(_Differentiable.apply(self, dim, *arguments))
        counts, members, points = zip(*[each.shape for each in arguments], strict=True)
        most = max(points)
        key = counts, tuple([count < most for count in points])
        if key not in self._programs:
            self._programs[key] = _Program(self._formula, *key)
        return self._programs[key](arguments, max(members), most, dim)

    def tangent(self, *fields: Tensor | Dual) -> list[Tensor]:
        """Return the derivative of the results along the slopes of the arguments that are dual."""
        varied = tuple(isinstance(field, Dual) for field in fields)
        if varied not in self._derived:
            self._derived[varied] = Kernel(partial(_tangent, self._formula, varied))
        slopes = (field.slope for field in fields if isinstance(field, Dual))
        return self._derived[varied](*map(value_of, fields), *slopes)

    def reverse(self, given: tuple[bool, ...], wanted: tuple[bool, ...]) -> "Kernel":
        """Return the kernel of `reversed_formula`."""
        if (given, wanted) not in self._derived:
            formula = reversed_formula(self._formula, len(wanted), given, wanted)
            self._derived[given, wanted] = Kernel(formula)
        return self._derived[given, wanted]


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
    def forward(ctx: Any, kernel: Kernel, dim: int, *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.kernel, ctx.dim, ctx.choice = kernel, dim, _COMPILE.get()
        ctx.save_for_backward(*arguments)
        ctx.set_materialize_grads(False)
        return tuple(kernel.flat([*arguments], dim))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        arguments, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        reverse = ctx.kernel.reverse(tuple(g is not None for g in gradients), wanted)
        given = [g.transpose(0, ctx.dim) for g in gradients if g is not None]
        with compiling(ctx.choice):
            found = iter(reverse.flat([*arguments, *given]))
        each = zip(arguments, wanted, strict=True)
        return None, None, *(next(found).sum_to_size(a.shape) if w else None for a, w in each)
