"""Calling `lines.cpp`, which applies matrices along the axes of fields on the CPU."""

from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler
from torch_offshell.numerics.kernels.recorder import run_native
from torch_offshell.numerics.kernels.tape import Call


@cache
def _source() -> str:
    return Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")


@cache
def _function() -> Any:
    return compiler.function("transform_lines", _source(), compiler.CPP)


def own_pass(macros: Mapping[str, Iterable[int]], builds: bool) -> int:
    """Return the address of the code for one form of pass, or 0 if there is none."""
    head = "".join(f"#define {k} {','.join(map(str, map(int, v)))}\n" for k, v in macros.items())
    return compiler.address(compiler.function("own_pass", head + _source(), compiler.CPP, builds))


def is_available() -> bool:
    """Whether the operator can be used, for which it is built if need be."""
    return _function() is not None


def transform_lines(tensors: tuple[Tensor, ...], fields: int, columns: int) -> None:
    """Run the operator on the target, the source, the matrices and the table."""
    function = _function()
    assert function, "Callers ask `is_available` first."
    run_native(Call(function, [*tensors, fields, columns, torch.get_num_threads()], tensors[:1]))


def suits(field: Tensor) -> bool:
    """Whether the operator can take this field. It records no gradient."""
    return field.dtype is torch.float64 and not field.requires_grad
