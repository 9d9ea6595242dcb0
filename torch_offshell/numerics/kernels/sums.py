"""Sums along the last dimension. Where kernels are compiled, `sums.cpp` does them.

Their order then depends on a row's length alone, and a replay needs no call of PyTorch's for them.
"""

from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels import compiler
from torch_offshell.numerics.kernels.kernel import compiling_choice
from torch_offshell.numerics.kernels.recorder import run_native
from torch_offshell.numerics.kernels.tape import Call

_ONE = torch.ones((), dtype=torch.float64, device="cpu")


@cache
def _function() -> Any:
    source = Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")
    return compiler.function("row_sums", source, (*compiler.CPP, "-O3", "-ffp-contract=off"))


def _is_native(rows: Tensor) -> bool:
    is_plain = rows.is_cpu and rows.dtype is torch.float64 and not rows.requires_grad
    return is_plain and rows.numel() > 0 and compiling_choice() != "off" and bool(_function())


def _native(a: Tensor, b: Tensor, divisor: int = 1, takes_root: bool = False) -> Tensor:
    result, strides = a.new_empty(a.shape[:-1]), b.stride() or (0,) * a.ndim
    header = result, a, b, divisor, int(takes_root), a.ndim, torch.get_num_threads()
    run_native(Call(_function(), [*header, *a.shape, *a.stride(), *strides], [result]))
    return result


def row_sum(rows: Tensor) -> Tensor:
    """Return Σ rows."""
    return _native(rows, _ONE) if _is_native(rows) else rows.sum(-1)


def row_mean(rows: Tensor) -> Tensor:
    """Return that over the count."""
    return _native(rows, _ONE, rows.shape[-1]) if _is_native(rows) else rows.mean(-1)


def row_dot(rows: Tensor, others: Tensor) -> Tensor:
    """Return Σ rows others, for two tensors that broadcast."""
    if _is_native(rows) and _is_native(others):
        return _native(*torch.broadcast_tensors(rows, others))
    return torch.linalg.vecdot(rows, others)


def sum_of_squares(rows: Tensor) -> Tensor:
    """Return Σ rows²."""
    return _native(rows, rows) if _is_native(rows) else length(rows).square()


def length(rows: Tensor) -> Tensor:
    """Return the root of that."""
    is_native = _is_native(rows)
    return (
        _native(rows, rows, takes_root=True)
        if is_native
        else torch.linalg.vector_norm(rows, dim=-1)
    )
