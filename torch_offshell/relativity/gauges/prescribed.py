"""A lapse or a shift that the user gives as a function of the slice."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.relativity.gauges.gauge import Gauge
from torch_offshell.relativity.stage import Stage


@dataclass(frozen=True)
class Prescribed(Gauge):
    """Sets the field `name` to what `function` returns, broadcast."""

    name: str
    function: Callable[[Stage], Tensor | float]

    def prescribe(self, stage: Stage) -> Tensor:
        """Call the function, and check its result's shape."""
        value, like = self.function(stage), stage.stored[self.name]
        try:
            result = torch.as_tensor(value, dtype=like.dtype, device=like.device)
            # A shift without its member dimension would broadcast its index over the members.
            if like.ndim == 4 or result.ndim == 5:
                return result.expand_as(like).contiguous()
        except (RuntimeError, TypeError):
            pass
        raise InputError(
            f"A {'slicing' if self.name == 'alpha' else 'shift'} function must return a tensor "
            f"that broadcasts to {tuple(like.shape)}, but it returned "
            f"{tuple(value.shape) if isinstance(value, Tensor) else repr(value)}."
        )
