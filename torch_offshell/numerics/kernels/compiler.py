"""Building native code with the system's compiler, and loading it."""

import ctypes
import hashlib
import logging
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

from torch_offshell.numerics.kernels.cache import cache_folder, stored_file

_FLAGS = ("-O2", "-fno-math-errno", "-fPIC", "-shared", "-pipe", "-w")
_EXTRAS = (("-march=native", "-fopenmp"), ("-march=native",), ())
"""What not every compiler knows, the best first."""
C = ("-x", "c", "-ffp-contract=off")
"""Without fused multiply-adds, so that a kernel has the bits of PyTorch's operations."""
CPP = ("-x", "c++", "-std=c++17", "-ffp-contract=fast")


def find_compiler() -> str | None:
    """Return the C++ compiler's path, if there is one."""
    compilers = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]
    return next(filter(None, map(shutil.which, compilers)), None)


def _call(*command: str | Path, source: str = "") -> bytes:
    return subprocess.run(command, check=True, capture_output=True, input=source.encode()).stdout


class _Toolchain:
    """The compiler with the flags that it takes. It is `broken` after any failure."""

    def __init__(self) -> None:
        self.broken, self._command, self._identity = False, list[str](), b""
        compiler = find_compiler()
        for extras in _EXTRAS if compiler else ():
            self._command = [str(compiler), *_FLAGS, *extras]
            try:
                # The macros name the compiler's version and this processor, as nodes may differ.
                probe = "#ifdef _OPENMP\n#include <omp.h>\n#endif"
                macros = _call(*self._command, "-dM", "-E", "-x", "c", "-", source=probe)
            except (OSError, subprocess.CalledProcessError):
                continue
            self._identity = b"".join(sorted(macros.splitlines()))
            return
        self._give_up("no C++ compiler was found")

    def _give_up(self, cause: str) -> None:
        self.broken = True
        logging.getLogger("torch_offshell").warning(
            "Nothing can be compiled here, so the slower eager path runs (%s).", cause
        )

    def library(self, source: str, language: tuple[str, ...], builds: bool) -> ctypes.CDLL | None:
        recipe = repr((self._command[1:], language, source)).encode()
        name = f"kernel-{hashlib.sha256(self._identity + recipe).hexdigest()[:32]}.so"

        def build(path: Path) -> None:
            _call(*self._command, *language, "-", "-o", path, source=source)

        try:
            if self.broken or not (builds or (cache_folder() / name).is_file()):
                return None
            path = stored_file(name, build)
            try:
                return ctypes.CDLL(str(path))
            except OSError:
                path.unlink()  # It is damaged.
                return ctypes.CDLL(str(stored_file(name, build)))
        except subprocess.CalledProcessError as error:
            self._give_up(error.stderr.decode(errors="replace").strip().partition("\n")[0][:120])
        except OSError as error:
            self._give_up(str(error))
        return None


toolchain = cache(_Toolchain)


def function(name: str, source: str, language: tuple[str, ...], builds: bool = True) -> Any:
    """Return a compiled function of one address, or None if there is no compiler.

    It is kept under a digest of the source, the flags and the processor. Unless it `builds`, only
    one that is kept already is returned.
    """
    if (library := toolchain().library(source, language, builds)) is None:
        return None
    found = getattr(library, name)
    found.argtypes, found.restype = [ctypes.c_void_p], None
    return found


def address(compiled: Any) -> int:
    """Return where a compiled function lies, or 0 for None."""
    return ctypes.cast(compiled, ctypes.c_void_p).value or 0
