"""A lapse or a shift that the user gives as a function of the slice."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.relativity.gauges.gauge import Gauge
from torch_offshell.relativity.parts import UNSTABLE, Alarm
from torch_offshell.relativity.stage import Stage

_NO_LAPSE = Alarm(
    UNSTABLE,
    "the lapse that you prescribe stopped being above zero and finite",
    "Give one that stays so",
)


class GivenLapse(Gauge):
    """A user's lapse, which is watched for staying above zero and finite."""

    alarms = {"lapse": _NO_LAPSE}  # noqa: RUF012 (never changed)

    def alarm_levels(self, stage: Stage) -> dict[str, Tensor]:
        """Ring for a lapse that is not positive, on fields that are sound."""
        is_good = ((stage.alpha > 0) & stage.alpha.isfinite()).flatten(1).all(1)
        is_sound = (stage.curvature.local.det > 0).flatten(1).all(1)
        return {"lapse": torch.where(is_sound & ~is_good, torch.inf, 0).to(stage.alpha)}

    def fault(self, stage: Stage) -> Alarm | None:
        """Say so if the lapse is not finite."""
        return None if stage.alpha.isfinite().all() else self.alarms["lapse"]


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


class PrescribedLapse(GivenLapse, Prescribed):
    """The same for the lapse."""

    reads_slice = True
