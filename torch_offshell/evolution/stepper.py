"""Einstein's equations, as the time loop sees them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution import step_control, termination
from torch_offshell.evolution.batch import Indices, Table
from torch_offshell.evolution.diagnosis import Diagnosis
from torch_offshell.evolution.diagnostics import RECORDED, TAILS, Monitor
from torch_offshell.evolution.dynamics import Attempt, Verdict
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.kernels.kernel import fusion
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.numerics.solvers.implicit import Guess
from torch_offshell.numerics.spectral.grid import variation
from torch_offshell.observables.columns import Columns
from torch_offshell.relativity.methods.method import Opening, Outcome, Stride
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Selection, Stage
from torch_offshell.relativity.system import System

_FIELD_BYTES, _HISTORY_BYTES = 100, 220


@dataclass(frozen=True, eq=False)
class Stepper:
    """A system with its scheme and what is recorded of it. `dynamics.py` describes the methods.

    Attributes:
        knows_error: Whether the system's exact solution holds in its gauge.
        dt: The usual time between reports.
        accuracy: The error that the steps are chosen for, if they are.
        fused: Whether the kernels are compiled, or None if they never would be.
        substeps: Into how many parts each step is divided.
    """

    system: System
    scheme: Scheme
    observables: Columns
    knows_error: bool
    times: Array
    dt: float
    ensemble_size: int
    accuracy: float | None = None
    fused: bool | None = None
    substeps: int = 1

    @property
    def columns(self) -> tuple[str, ...]:
        """What is recorded."""
        return (*RECORDED, *self.observables.names)

    def expected_stages(self, first: int = 0) -> int:
        """Guess the stages from a report time to the end, as if light crossed at unit speed."""
        frequency = math.hypot(*self.system.band.largest_wave_numbers)
        stable = (self.times[-1] - self.times[first]) * frequency / self.scheme.courant_limit
        reports = len(self.times) - 1 - first
        return (
            int(min(max(stable, reports), 1000 * reports)) * self.substeps * len(self.scheme.nodes)
        )

    @property
    def bytes_per_point(self) -> int:
        """A bound on a step's memory for each point of the chunk in flight."""
        size, scheme = self.system.layout.size, self.scheme
        # RK4 in vacuum sets the base. Each further stage has its slope and its solves' history.
        history = _HISTORY_BYTES * (len(scheme.nodes) - 4) * self.system.method.solves_in_stages
        slopes = 8 * (size + 4) * scheme.slopes_held
        return WORKING_BYTES_PER_POINT + _FIELD_BYTES * (size - 12) + slopes + history

    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self.system, self.scheme, self.observables, self.knows_error, self.accuracy)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Inference mode saves a fifth of the overhead, but gradients could not use its tensors."""
        with torch.inference_mode() if self.fused else torch.no_grad(), fusion(self.fused):
            yield

    def cleaned(self, state: Tensor) -> Tensor:
        """Filter, which also clears the round-off that has gathered outside the band."""
        varying = variation(state)
        return state - (varying - self.system.band.filter(varying))  # Keeps a constant exactly.

    def instant(self, state: Tensor, members: Indices, t: Array, memory: Table) -> Stage:
        """Return the stage of this state."""
        return self.system.stage(state, self.selection(members, memory, state), t)

    def at_start(self, state: Tensor, members: Indices) -> Stage:
        """Return the stage of these first slices, to be looked at before any work."""
        return self.instant(state.detach(), members, np.zeros(len(members)), {})

    def selection(self, members: Indices, memory: Table, like: Tensor) -> Selection:
        """Return these members, with what the equations need of their memory."""
        volume = to_device(memory["volume"], like).view(-1, 1, 1, 1) if "volume" in memory else None
        return Selection(to_device(members, like, torch.int64), self.ensemble_size, volume)

    def measure(self, instant: Stage, probe: bool, report: bool) -> Table:
        """Return the diagnostics."""
        diagnostics = self._monitor.measure(instant, probe, report)
        if self.substeps > 1:
            pace = np.fmax(diagnostics["pace"], diagnostics.get("law_pace", 0))
            diagnostics["asked_pace"] = self.substeps * np.maximum(pace, 1 / self.dt)
        return diagnostics

    def greet(self, first: Table, instant: Stage, given: Tensor) -> Verdict:
        """End those that meet `until` from the start."""
        count = len(first["pace"])
        met = termination.conditions_met(first, np.ones(count, dtype=bool), self.observables)
        memory = termination.first_memory(first) | {name: first[name] for name in TAILS}
        memory["removed"] = self._monitor.removed(instant, given)
        return Verdict(met, memory | step_control.first_memory(count))

    def guesses(self) -> list[Extrapolator]:
        """Return an extrapolator for each stage."""
        return chain(len(self.scheme.nodes))

    def respace(self, guesses: list[Extrapolator], ratios: Array) -> None:
        """Interpolate each stage's history, unless the first release's bits are to be kept."""
        if self.system.method.respaces_guesses and self.system.every_mode:
            stages = zip(guesses, self.scheme.nodes, self.scheme.stage_orders, strict=True)
            for guess, node, order in reversed([*stages]):  # All read the first.
                guess.respace(ratios, node, guesses[0], order)

    def open(self, instant: Stage, guesses: Sequence[Guess]) -> Opening:
        """Begin a step."""
        return self.system.method.open(instant, guesses)

    def step(self, opening: Opening, size: Array, end: Array, guesses: Sequence[Guess]) -> Outcome:
        """Take a step."""
        stride = Stride(self.scheme, size, end)
        return self.system.method.step(opening, stride, guesses)

    def judge(self, attempt: Attempt) -> Verdict:
        """Return who fails or meets `until`, and whose step was not accurate enough."""
        review = termination.Review(attempt, self.system, self.dt)
        endings = termination.conditions_met(attempt.after, attempt.landed, self.observables)
        for place in np.flatnonzero(review.failed).tolist():
            endings[place] = Diagnosis(review, place, self.instant).ending()
        memory = review.memory | _latest_tails(attempt)
        stepped = attempt.stepped
        differences = (
            to_host(stepped.end.evaluate(self._differences, stepped.slopes)) * attempt.size
        )
        if self.accuracy is None:
            error = self.scheme.error_estimate(*differences).max(axis=0)
            return Verdict(endings, memory | {"step_error": memory["step_error"] + error})
        error = self.scheme.error_bound(*differences).max(axis=0)
        control = step_control.control(attempt, error, self.accuracy, self.scheme.order, self.dt)
        rejected = control.rejected & ~review.is_hopeless
        memory = {k: np.where(rejected, attempt.memory[k], column) for k, column in memory.items()}
        endings = {index: ending for index, ending in endings.items() if not rejected[index]}
        return Verdict(endings, memory | control.memory, rejected)

    def _differences(self, stage: Stage, slopes: Tensor) -> Tensor:
        return Scales(stage, self.accuracy).of_step(slopes)


def _latest_tails(attempt: Attempt) -> Table:
    """They are measured of all whenever one member reports, but may count only for that one."""
    return {
        name: np.where(attempt.landed, attempt.after[name], attempt.memory.get(name, np.nan))
        for name in TAILS
        if name in attempt.after
    }
