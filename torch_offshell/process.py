"""Tuning glibc's allocator, which only a process of our own may do: the command or a worker."""

import ctypes
import os
import platform
import sys
import threading

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX = -1, -2, -4
_TUNED = "OFFSHELL_ALLOCATOR_TUNED"
_TUNABLES = "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0:glibc.malloc.hugetlb=1"


def _is_glibc() -> bool:
    return sys.platform == "linux" and platform.libc_ver()[0] == "glibc"


def _is_watched() -> bool:
    """Whether a debugger, a profiler or a coverage tool is attached, which a restart would drop."""
    is_loaded = {"pdb", "pydevd", "debugpy", "cProfile", "coverage"} & sys.modules.keys()
    return bool(is_loaded or sys.gettrace() or sys.getprofile())


def keep_freed_memory() -> None:
    """Stop glibc from returning freed fields to the system, only to fault them in again."""
    if _is_glibc():
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_MMAP_MAX, 0)
        if threading.current_thread() is not threading.main_thread():
            mallopt(
                _TOP_PAD, 1 << 26
            )  # Another thread has heaps of this size, and frees empty ones.


def prepare_process() -> None:
    """Replace this process by the same command, with settings that glibc reads only at the start.

    Aligning a tensor leaves a few bytes on each side of it. glibc caches those, so that freed
    fields cannot merge or be used again, and a run takes up to 40 % more memory. Huge pages spare
    the kernels, which read dozens of fields at once, their misses in the table of pages.
    """
    if _is_glibc() and _TUNED not in os.environ and not _is_watched():
        tunables = ":".join(filter(None, [_TUNABLES, os.environ.get("GLIBC_TUNABLES")]))
        environment = os.environ | {_TUNED: "1", "GLIBC_TUNABLES": tunables}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)
