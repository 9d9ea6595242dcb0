"""Einstein's equations, as the time loop sees them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution import termination
from torch_offshell.evolution.batch import Indices, Table
from torch_offshell.evolution.diagnostics import RECORDED, Monitor
from torch_offshell.evolution.dynamics import Attempt, Ending
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.kernels.kernel import fusion
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.observables.columns import Columns
from torch_offshell.relativity.methods.method import Opening, Outcome
from torch_offshell.relativity.stage import Selection, Stage
from torch_offshell.relativity.system import System


@dataclass(frozen=True)
class Stepper:
    """A system with its scheme and what is recorded of it. `dynamics.py` describes the methods.

    Attributes:
        knows_error: Whether the system's exact solution holds in its gauge.
        dt: The usual time between reports.
        fused: Whether the kernels are compiled.
    """

    system: System
    scheme: Scheme
    observables: Columns
    knows_error: bool
    times: Array
    dt: float
    ensemble_size: int
    fused: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """What is recorded."""
        return (*RECORDED, *self.observables.names)

    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self.system, self.scheme, self.observables, self.knows_error)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Inference mode saves a fifth of the overhead, but gradients could not use its tensors."""
        with torch.inference_mode() if self.fused else torch.no_grad(), fusion(self.fused):
            yield

    def cleaned(self, state: Tensor) -> Tensor:
        """Filter, which also clears the round-off that has gathered outside the band."""
        variation = state - state[..., :1, :1, :1]
        return state - (variation - self.system.band.filter(variation))  # Keeps a constant exactly.

    def instant(self, state: Tensor, members: Indices, t: Array, memory: Table) -> Stage:
        """Return the stage of this state."""
        volume = to_device(memory["volume"], state).view(-1, 1, 1, 1) if memory else None
        selection = Selection(to_device(members, state, torch.int64), self.ensemble_size, volume)
        return self.system.stage(state, selection, t)

    def measure(self, instant: Stage, probe: bool, report: bool) -> Table:
        """Return the diagnostics."""
        return self._monitor.measure(instant, probe, report)

    def greet(self, first: Table) -> tuple[dict[int, Ending], Table]:
        """End those that meet `until` from the start."""
        met = termination.conditions_met(first, np.ones(len(first["pace"]), bool), self.observables)
        return met, termination.first_memory(first)

    def guesses(self) -> list[Extrapolator]:
        """Return an extrapolator for each stage."""
        return chain(len(self.scheme.nodes))

    def open(self, instant: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step."""
        return self.system.method.open(instant, guesses)

    def step(self, opening: Opening, size: Array, end: Array, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        return self.system.method.step(opening, self.scheme, size, end, guesses)

    def judge(self, attempt: Attempt) -> tuple[dict[int, Ending], Table]:
        """Return who fails or meets `until`."""
        review = termination.Review(attempt, self.system, self.dt)
        met = termination.conditions_met(attempt.after, attempt.landed, self.observables)
        return met | review.failures(), review.memory
