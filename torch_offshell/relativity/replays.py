"""Which functions of a stage are recorded and replayed, and the recordings of one system."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

from torch_offshell.numerics.kernels.kernel import is_fused
from torch_offshell.numerics.kernels.recording import Recording

if TYPE_CHECKING:
    from torch_offshell.relativity.stage import Stage

Result = TypeVar("Result")

_RECORDED_POINTS, _MOST_RECORDINGS = 1500, 16
_WORTH_RECORDING = 12
"""Recording a function costs as much as this many calls."""


class Replays:
    """Each function is recorded for each set of members, once it has been called often enough."""

    def __init__(self, is_possible: bool) -> None:
        self._is_possible = is_possible
        self._recordings: dict[object, Recording[Any]] = {}
        self._calls: Counter[object] = Counter()

    def serves(self, stage: Stage) -> bool:
        """Whether this stage's functions may be replayed."""
        is_small = len(stage.times) * stage.grid.points <= _RECORDED_POINTS
        return self._is_possible and is_small and is_fused()

    def call(
        self, function: Callable[..., Result], stage: Stage, *arguments: Tensor | bool
    ) -> Result:
        """Return function(stage, *arguments). The tensors among the arguments come first."""
        if not self.serves(stage):
            return function(stage, *arguments)
        system, members, count = stage.system, stage.members, len(stage.times)
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        constants = arguments[len(tensors) :]
        key = (
            function,
            len(tensors),
            constants,
            members.first_volume is None,
            *members.indices.tolist(),
        )
        if key not in self._recordings:
            self._calls[key] += 1
            if self._calls[key] <= _WORTH_RECORDING:
                return function(stage, *arguments)

            def on_tensors(packed: Tensor, t: Tensor, *others: Tensor) -> Result:
                timeless = system.stage(packed, members, np.full(count, np.nan))
                vars(timeless)["t"] = t
                return function(timeless, *others, *constants)

            if len(self._recordings) >= _MOST_RECORDINGS:
                self._recordings.clear()
                self._calls.clear()
            self._recordings[key] = Recording(on_tensors)
        result: Result = self._recordings[key](stage.stored.packed, stage.t, *tensors)
        return result
