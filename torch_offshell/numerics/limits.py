"""The memory and the cores that this job may use, which on a shared machine are not the host's."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its parents, of either version."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / controllers / part for part in (own, *own.parents))


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names for word in (folder / name).read_text().split()]


def memory_left() -> dict[str, int]:
    """Return the bytes left under each limit, by its name."""
    left = {"the machine": int(psutil.virtual_memory().available)}
    for folder in _groups("memory"):
        for limit, usage, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                most, used, *statistics = _words(folder, limit, usage, "memory.stat")
                sizes = dict(zip(statistics[::2], statistics[1::2], strict=True))
                # Linux reclaims the page cache, whether it is active or not.
                cached = (sizes.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                room = int(most) - int(used) + sum(map(int, cached))
                left["the job's cgroup"] = min(room, left.get("the job's cgroup", room))
    if sys.platform == "linux":
        process = psutil.Process()
        now = process.memory_info()
        kinds = {"-v": (psutil.RLIMIT_AS, now.vms), "-d": (psutil.RLIMIT_DATA, now.data)}
        for flag, (kind, taken) in kinds.items():
            if (soft := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left[f"ulimit {flag}"] = soft - taken
    return {name: max(room, 0) for name, room in left.items()}


def allowed_cpus() -> set[int]:
    """Return the CPUs that the job was given.

    With OMP_PROC_BIND or OMP_PLACES, importing PyTorch pins this thread to the first of them, and
    only OpenMP remembers the others.
    """
    if sys.platform != "linux":
        return set(range(os.cpu_count() or 1))
    cpus = os.sched_getaffinity(0)
    with suppress(OSError, AttributeError):
        openmp = ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD)
        for place in range(openmp.omp_get_num_places()):
            numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
            openmp.omp_get_place_proc_ids(place, numbers)
            cpus |= set(numbers)
    return cpus


def usable_cores() -> int:
    """Count the allowed CPUs, or fewer if a quota of CPU time covers fewer."""
    cores = len(allowed_cpus())
    for folder in _groups("cpu"):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):
                quota, period = map(int, _words(folder, *names))
                cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def unpin() -> None:
    """Let this thread, and the processes that it starts, use all of the job's CPUs."""
    if sys.platform == "linux":
        os.sched_setaffinity(0, allowed_cpus())
