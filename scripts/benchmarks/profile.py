"""Where a member-step's time goes, and what the machine could do with the same operations."""

import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.profiler import record_function
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from validation.common import header, row

import torch_offshell as offshell
from torch_offshell.allocator import keep_freed_memory
from torch_offshell.numerics.kernels import Kernel

from .common import METHODS, seconds

_PRODUCTS = {"mm", "bmm", "addmm_", "baddbmm", "baddbmm_"}
_MEMBERS, _STEPS = 8, 100


def _evolve(device: str, method: str, members: int, steps: int = _STEPS) -> None:
    data = offshell.initial_data(A=[0.02] * members, device=device)
    offshell.evolve(data, t_end=0.04 * steps, method=method, compile="on")


def multiply_rate(device: str) -> float:
    """Return the operations a second of a large square product."""
    matrix = torch.rand(1000, 1000, dtype=torch.float64, device=device)
    times = [seconds(lambda: (matrix @ matrix)[0, 0].item()) for _ in range(21)]
    return 2e9 / statistics.median(times)


def _streaming_rate(device: str) -> float:
    """Return the bytes a second that one sum of arrays, far larger than the cache, moves."""
    a, b, c = torch.rand(3, 2**24, dtype=torch.float64, device=device)
    times = [seconds(lambda: torch.add(a, b, out=c)[0].item()) for _ in range(21)]
    return 3 * a.nbytes / statistics.median(times)


def _bytes(tensors: Any) -> int:
    """Count each tensor once, without the copies that broadcasting feigns."""
    return sum(
        t[tuple(slice(None) if stride else slice(1) for stride in t.stride())].nbytes
        for t in tree_leaves(tensors)
        if isinstance(t, Tensor)
    )


class Work(TorchDispatchMode):
    """Counts a member-step's operations in matrix products, and the bytes it reads and writes."""

    def __init__(self, device: str, method: str) -> None:
        super().__init__()
        self.operations = self.bytes = 0.0
        call = Kernel.__call__

        def counted(kernel: Kernel, *fields: Tensor) -> list[Tensor]:
            results = call(kernel, *fields)
            self.bytes += _bytes([fields, results]) / _STEPS
            return results

        _evolve(device, method, 1, steps=1)  # Compiles.
        with mock.patch.object(Kernel, "__call__", counted), self:
            _evolve(device, method, 1)

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with self:  # In inference mode a composite arrives whole, such as matmul or reshape.
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        result, name = function(*args, **kwargs), function.overloadpacket.__name__
        if name in _PRODUCTS:
            self.operations += 2 * args[-2].numel() * args[-1].shape[-1] / _STEPS
        if not (function.is_view or name.startswith(("new_", "_unsafe_view"))):
            is_overwritten = name == "copy_" or kwargs.get("beta") == 0
            self.bytes += _bytes([args[is_overwritten:], result]) / _STEPS
        return result


def _shares(device: str, method: str) -> list[float]:
    """Return the shares of products, kernels, other tensor operations, and the rest."""
    call = Kernel.__call__

    def labelled(kernel: Kernel, *fields: Tensor) -> list[Tensor]:
        with record_function("kernel"):
            return call(kernel, *fields)

    with mock.patch.object(Kernel, "__call__", labelled), torch.profiler.profile() as profiler:
        elapsed = seconds(lambda: _evolve(device, method, _MEMBERS))
    parts: Counter[str] = Counter()
    for event in profiler.key_averages():
        name = event.key.removeprefix("aten::")
        part = "products" if name in _PRODUCTS else name if name == "kernel" else "other"
        parts[part] += event.self_cpu_time_total / 1e6 / elapsed
    return [parts["products"], parts["kernel"], parts["other"], 1 - parts.total()]


def profile(device: str) -> Iterator[str]:
    """Profile one leg of 8 members of 20³ on one thread, as a worker steps it."""
    keep_freed_memory()
    columns = "Products", "Kernels", "Other operations", "Python", "GFLOP", "MB", "Least time"
    yield header("Method", *columns)
    multiplying, streaming = multiply_rate(device), _streaming_rate(device)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for method in METHODS:
        work = Work(device, method)
        least = max(work.operations / multiplying, work.bytes / streaming)
        yield row(
            method,
            *(f"{share:.0%}" if device == "cpu" else "" for share in _shares(device, method)),
            f"{work.operations / 1e9:.2f}",
            f"{work.bytes / 1e6:.0f}",
            f"{1e3 * least:.1f} ms",
        )
    torch.set_num_threads(threads)
    yield f"\nAll cores: {multiplying / 1e9:.0f} GFLOP/s, and {streaming / 1e9:.0f} GB/s."
