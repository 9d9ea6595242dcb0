"""The operator `offshell::transform_lines`, which `lines.cpp` implements for the CPU."""

import ctypes
import hashlib
import logging
import os
import shutil
import subprocess
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torch_offshell.numerics.kernels.cache import stored_file
from torch_offshell.numerics.kernels.recording import recordable

_SOURCE = Path(__file__).with_suffix(".cpp")
_FLAGS = ("-O2", "-std=c++17", "-ffp-contract=fast", "-fPIC", "-shared")
_EXTRAS = (("-march=native", "-fopenmp"), ("-march=native",), ())
"""What not every compiler knows, the best first."""

_LIBRARY = torch.library.Library("offshell", "FRAGMENT")
_LIBRARY.define(
    "transform_lines(Tensor(a!) target, Tensor source, Tensor matrices, Tensor table, int fields,"
    " int columns) -> ()"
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


def _on_cpu(target: Tensor, source: Tensor, matrices: Tensor, table: Tensor, *counts: int) -> None:
    function = _load()
    assert function, "Callers ask `is_available` first."
    pointers = target.data_ptr(), source.data_ptr(), matrices.data_ptr(), table.data_ptr()
    function(*pointers, *counts, torch.get_num_threads())


_LIBRARY.impl("transform_lines", _on_cpu, "CPU")
_OPERATOR = torch.ops.offshell.transform_lines.default


def transform_lines(*arguments: Any) -> None:
    """Call the operator, and spare the dispatcher's 10 µs unless something is watching it."""
    (_OPERATOR if is_in_torch_dispatch_mode() else _on_cpu)(*arguments)


def suits(field: Tensor) -> bool:
    """Whether the operator can take this field. It records no gradient."""
    return field.dtype is torch.float64 and not field.requires_grad
