"""The operator `offshell::transform_lines`, which `lines.cpp` implements for the CPU."""

import ctypes
import hashlib
import logging
import math
import os
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.cache import stored_file
from torch_offshell.numerics.kernels.recording import recordable

_SOURCE = Path(__file__).with_suffix(".cpp")
_FLAGS = ("-O2", "-std=c++17", "-ffp-contract=fast", "-fPIC", "-shared")
_EXTRAS = (("-march=native", "-fopenmp"), ("-march=native",), ())
"""What not every compiler knows, the best first."""

_LIBRARY = torch.library.Library("offshell", "FRAGMENT")
_LIBRARY.define(
    "transform_lines(Tensor(a!) target, Tensor source, Tensor matrices, Tensor passes, int fields)"
    " -> ()"
)


def _build(compiler: str, extras: Sequence[str]) -> Path:
    def call(*arguments: str | Path) -> bytes:
        command = [compiler, *_FLAGS, *extras, *arguments]
        return subprocess.run(command, check=True, capture_output=True, input=b"").stdout

    # The compiler's macros name its version and this processor, which may differ between nodes.
    macros = b"".join(sorted(call("-dM", "-E", "-x", "c++", "-").splitlines()))
    digest = hashlib.sha256(macros + _SOURCE.read_bytes() + repr(_FLAGS).encode()).hexdigest()
    return stored_file(f"lines-{digest[:32]}.so", lambda path: call(_SOURCE, "-o", path))


def find_compiler() -> str | None:
    """Return the C++ compiler's path, if there is one."""
    compilers = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]
    return next(filter(None, map(shutil.which, compilers)), None)


@cache
def _load() -> Callable[..., None] | None:
    compiler = find_compiler()
    for extras in _EXTRAS if compiler else ():
        try:
            function = ctypes.CDLL(str(_build(str(compiler), extras))).transform_lines
        except (OSError, subprocess.CalledProcessError) as error:
            logging.getLogger("torch_offshell").debug("The line kernel is not built: %s", error)
        else:
            function.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 3
            function.restype = None
            return recordable(function)
    return None


def is_available() -> bool:
    """Whether the operator can be used, for which it is built if need be."""
    return _load() is not None


def _on_cpu(target: Tensor, source: Tensor, matrices: Tensor, passes: Tensor, fields: int) -> None:
    function = _load()
    assert function, "Callers ask `is_available` first."
    pointers = target.data_ptr(), source.data_ptr(), matrices.data_ptr(), passes.data_ptr()
    function(*pointers, passes.shape[0], fields, torch.get_num_threads())


_LIBRARY.impl("transform_lines", _on_cpu, "CPU")
_OPERATOR = torch.ops.offshell.transform_lines.default


def suits(field: Tensor) -> bool:
    """Whether the operator can take this field. It records no gradient."""
    return field.dtype is torch.float64 and not field.requires_grad


class Pass(NamedTuple):
    """A matrix along an axis, from one block of the source to one of the target."""

    matrix: Tensor
    axis: int
    source: int = 0
    target: int = 0
    adds: bool = False


class LineTransform:
    """Some passes over each field of a `shape`. A pass from a scratch block continues the last."""

    def __init__(self, shape: Sequence[int], passes: Sequence[Pass]) -> None:
        matrices: list[Tensor] = []
        rows, current = [], list(shape)
        for matrix, axis, source, target, adds in passes:
            current = current if source < 0 else list(shape)
            outer, inner = math.prod(current[:axis]), math.prod(current[axis + 1 :])
            start, (m, n) = sum(map(len, matrices)), matrix.shape
            rows.append([start, outer, n, m, inner, source, target, adds])
            matrices.append((matrix.T if inner == 1 else matrix).flatten())
            current[axis] = m
        self._matrices, self._passes = torch.cat(matrices), torch.tensor(rows, device="cpu")
        self.shape = tuple(current)
        self._source_size = math.prod(shape) * (1 + max(each.source for each in passes))
        self._target_size = math.prod(current) * (1 + max(each.target for each in passes))

    @classmethod
    def chain(cls, shape: Sequence[int], matrices: Mapping[int, Tensor]) -> "LineTransform":
        """Return the transform that applies each axis's matrix in turn."""
        blocks = [0, *(-1, -2)[: len(matrices) - 1], 0]
        steps = zip(matrices.items(), blocks, blocks[1:], strict=False)
        return cls(shape, [Pass(matrix, axis, start, end) for (axis, matrix), start, end in steps])

    def into_(self, target: Tensor, source: Tensor) -> Tensor:
        """Write to the contiguous `target`, and return it."""
        fields = source.numel() // self._source_size
        if target.numel() < fields * self._target_size or not target.is_contiguous():
            raise ValueError(f"A target {tuple(target.shape)} cannot hold {tuple(source.shape)}.")
        _OPERATOR(target, source.contiguous(), self._matrices, self._passes, fields)
        return target

    def __call__(self, source: Tensor) -> Tensor:
        """Transform fields (..., *shape)."""
        return self.into_(source.new_empty(*source.shape[: -len(self.shape)], *self.shape), source)
