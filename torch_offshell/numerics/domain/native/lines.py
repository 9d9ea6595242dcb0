"""Calling `lines.cpp`, which applies matrices along the axes of fields on the CPU."""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler
from torch_offshell.numerics.kernels.replay import run_native


@cache
def _function() -> Callable[..., None] | None:
    source = Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")
    if (library := compiler.library(source, compiler.CPP)) is None:
        return None
    library.transform_lines.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 3
    library.transform_lines.restype = None
    return library.transform_lines


def is_available() -> bool:
    """Whether the operator can be used, for which it is built if need be."""
    return _function() is not None


def transform_lines(tensors: tuple[Tensor, ...], fields: int, columns: int) -> None:
    """Run the operator on the target, the source, the matrices and the table."""
    function = _function()
    assert function, "Callers ask `is_available` first."
    pointers = [tensor.data_ptr() for tensor in tensors]
    run_native(partial(function, *pointers, fields, columns, torch.get_num_threads()), tensors)


def suits(field: Tensor) -> bool:
    """Whether the operator can take this field. It records no gradient."""
    return field.dtype is torch.float64 and not field.requires_grad
