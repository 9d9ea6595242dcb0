"""A parameter's values as Python callers give them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError

Values = float | Sequence[float] | Tensor


def as_values(name: str, values: Values) -> Tensor:
    """Read one finite number, or one for each member, as a tensor that keeps gradients."""
    try:
        if isinstance(values, list | tuple) and any(isinstance(v, Tensor) for v in values):
            values = torch.stack([as_values(name, value).double() for value in values])
        # A tensor is not copied, so that a law follows an optimiser's changes to it.
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if tensor.ndim > 1 or tensor.numel() == 0 or not tensor.isfinite().all():
        raise InputError(f"{name} must be one finite number, or one for each member.")
    return tensor
