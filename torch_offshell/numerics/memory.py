"""Refusing what cannot fit, before trying."""

import torch

from torch_offshell.errors import InputError
from torch_offshell.numerics.limits import memory_left

MAX_SLICE_BYTES = 64 * 2**30
WORKING_BYTES_PER_POINT = 4000
"""A bound on a step's memory for each point of its chunk, with an untuned allocator."""


def gigabytes(count: float) -> str:
    """Word a number of bytes."""
    return f"{count / 1e9:,.1f} GB"


def free_memory() -> int:
    """Return the bytes that this job can still get."""
    return min(memory_left().values())


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On the CPU, PyTorch says so only in its message."""
    signs = ("can't allocate memory", "not enough memory", "bad_alloc", "ALLOC_FAILED")
    is_told = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return is_told or isinstance(error, MemoryError | torch.OutOfMemoryError)


def free_device_memory(device: torch.device) -> int:
    """Return the bytes that a GPU can still give, with those that this process holds unused."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(torch.cuda.mem_get_info(device)[0] + unused)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a need that the job's free memory does not cover."""
    free = free_memory()
    if needed > free:
        left = memory_left()
        raise InputError(
            f"{what} needs about {gigabytes(needed)} of memory, but {gigabytes(free)} is free "
            f"within {min(left, key=left.__getitem__)}. {remedy}."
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
