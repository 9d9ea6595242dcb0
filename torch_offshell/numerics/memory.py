"""Refusing what cannot fit, before trying."""

import psutil
import torch

from torch_offshell.errors import InputError

MAX_SLICE_BYTES = 64 * 2**30
WORKING_BYTES_PER_POINT = 4000
"""A bound on a step's memory for each point of the chunk in flight, with an untuned allocator."""


def gigabytes(count: float) -> str:
    """Word a number of bytes."""
    return f"{count / 1e9:,.1f} GB"


def free_memory() -> int:
    """Return the bytes that the machine can still give."""
    return int(psutil.virtual_memory().available)


def free_device_memory(device: torch.device) -> int:
    """Return the bytes that a GPU can still give, with those that this process holds unused."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(torch.cuda.mem_get_info(device)[0] + unused)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a need that the machine's free memory does not cover."""
    free = free_memory()
    if needed > free:
        raise InputError(
            f"{what} needs about {gigabytes(needed)} of memory, but {gigabytes(free)} is free. "
            f"{remedy}."
        )


def require_loadable(numbers: int, what: str) -> None:
    """Refuse a file whose arrays hold too many numbers, whatever its size on disk."""
    if 8 * numbers > MAX_SLICE_BYTES:
        raise InputError(
            f"{what} holds {gigabytes(8 * numbers)} of fields, past the limit of "
            f"{MAX_SLICE_BYTES >> 30} GiB."
        )
    # Checking the fields makes two more copies.
    require_memory(3 * 8 * numbers, f"Reading {what}", "Split its members among several files")
