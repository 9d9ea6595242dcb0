"""Choosing a device, and the only two crossings between it and the host."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_offshell.errors import InputError

Array = NDArray[np.float64]


def choose_device(name: str | torch.device) -> torch.device:
    """Resolve `auto`, `cpu`, `cuda` or `cuda:N`, and refuse a device that is not there."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdecimal():
        raise InputError(f"Unknown device {str(name)!r}. Use auto, cpu, cuda or cuda:N.")
    if kind == "cpu":
        return torch.device("cpu")
    if int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"Device {str(name)!r} is not available: PyTorch sees {torch.cuda.device_count()} "
            "CUDA devices here. Use the device cpu."
        )
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())


def to_host(values: Tensor) -> Array:
    """Read a small tensor. On a GPU this waits for all queued work, so callers gather first."""
    return np.array(values.tolist(), dtype=np.float64)


def to_device(values: ArrayLike, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Send a small array to the device of `like`, without waiting for queued work."""
    on_host = torch.from_numpy(np.array(values))
    return on_host.to(like.device, dtype or like.dtype, non_blocking=True)
