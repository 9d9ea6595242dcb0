"""Where a member-step's time goes, and what the machine could do with the same operations."""

import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from validation.common import header, row

import torch_offshell as offshell
from torch_offshell.numerics.kernels.kernel import Kernel

from .common import METHODS, seconds

_PRODUCTS = {"mm", "bmm", "addmm_", "baddbmm", "baddbmm_"}
_MEMBERS, _STEPS = 8, 100


def _evolve(device: str, method: str, members: int, steps: int = _STEPS, n: int = 20) -> None:
    data = offshell.initial_data(A=[0.02] * members, n=n, device=device)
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
    """Watches one leg on 20³.

    It counts a member-step's operations in matrix products and the bytes that it reads and writes,
    and times the `products`, the `kernels` and the `other` tensor operations.
    """

    def __init__(self, device: str, method: str, members: int = 1) -> None:
        super().__init__()
        self.operations = self.bytes = 0.0
        self.times = dict.fromkeys(("products", "kernels", "other"), 0.0)
        self._share, call = 1 / (members * _STEPS), Kernel.__call__

        def watched(kernel: Kernel, *fields: Tensor) -> list[Tensor]:
            with _disable_current_modes():
                results = self._timed("kernels", call, kernel, *fields)
                self.bytes += self._share * _bytes([fields, results])
            return results

        _evolve(device, method, 1, steps=1)  # Compiles.
        with mock.patch.object(Kernel, "__call__", watched), self:
            _evolve(device, method, members)

    def _timed(self, part: str, function: Any, *args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = function(*args, **kwargs)
        self.times[part] += time.perf_counter() - start
        return result

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        with self:  # In inference mode a composite arrives whole, such as matmul or reshape.
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if function.is_view or name in ("new_empty", "_unsafe_view"):
            return function(*args, **kwargs)
        result = self._timed(
            "products" if name in _PRODUCTS else "other", function, *args, **kwargs
        )
        if name in _PRODUCTS:
            self.operations += self._share * 2 * args[-2].numel() * args[-1].shape[-1]
        is_unread = name == "copy_" or name.startswith("new_") or kwargs.get("beta") == 0
        self.bytes += self._share * _bytes([args[is_unread:], result])
        return result


def profile(device: str) -> Iterator[str]:
    """Profile a chunk on one thread, as a worker steps it. Only the CPU's times mean anything."""
    multiplying, streaming = multiply_rate(device), _streaming_rate(device)
    yield f"On all cores: {multiplying / 1e9:.0f} GFLOP/s, and {streaming / 1e9:.0f} GB/s.\n"
    yield header(
        "Method", "Products", "Kernels", "Other", "Arithmetic", "Traffic", "Overhead of a chunk"
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for method in METHODS:
        work = Work(device, method, _MEMBERS)
        shares = [part / sum(work.times.values()) for part in work.times.values()]
        yield row(
            method,
            *(f"{share:.0%}" if device == "cpu" else "" for share in shares),
            f"{work.operations / 1e6:.0f} MFLOP, {1e3 * work.operations / multiplying:.1f} ms",
            f"{work.bytes / 1e6:.0f} MB, {1e3 * work.bytes / streaming:.1f} ms",
            f"{1e3 * seconds(partial(_evolve, device, method, 1, n=8)) / _STEPS:.1f} ms",
        )
    torch.set_num_threads(threads)
