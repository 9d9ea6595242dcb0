"""The time loop: one leg of a batch, in which each member takes steps of its own size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.evolution import fate
from torch_offshell.evolution.batch import COLUMNS, SOLVE_COLUMNS, Batch
from torch_offshell.evolution.vitals import Monitor, Vitals
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.extrapolation import Extrapolator, chain
from torch_offshell.numerics.implicit import Guess
from torch_offshell.numerics.kernels import fusion
from torch_offshell.numerics.runge_kutta import NODES, rk4_increment
from torch_offshell.relativity.adm import ExactSolution, Stage
from torch_offshell.relativity.correction import SolveReport
from torch_offshell.relativity.gauges import Gauge
from torch_offshell.relativity.geometry import Selection, geodesic_rates
from torch_offshell.relativity.methods import Equations

Indices = NDArray[np.int64]

_PROBE_INTERVAL = 10
"""Steps between two probes of the law's stiffness."""


@dataclass
class Step:
    """One step, as an observer sees it. Each array has an entry for each member that tried it.

    Attributes:
        positions: The members' places in the batch.
        state: Their state before the step, at the times `t`.
        accepted: Whether the step was good.
        row: The row of the leg's record that the step filled, or -1.
        guesses: Each stage's extrapolator, which has just seen its solution.
    """

    positions: Indices
    state: Tensor
    t: Array
    size: Array
    accepted: NDArray[np.bool_]
    row: Indices
    guesses: list[Extrapolator]


@dataclass
class Stepper:
    """Evolves batches under one method and gauge, reporting at `times`."""

    equations: Equations
    gauge: Gauge
    times: Array
    dt: float
    ensemble_size: int
    exact: ExactSolution | None = None
    fused: bool = False

    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self.equations, self.exact)

    def stage(self, state: Tensor, members: Tensor, t: Array) -> Stage:
        """Return the stage of this state."""
        selection = Selection(members, self.ensemble_size)
        return Stage(self.equations.band.grid, self.gauge, state, selection, t)

    def step(
        self, start: list[Stage], size: Array, guesses: Sequence[Guess]
    ) -> tuple[Tensor, list[SolveReport]]:
        """Return the state one RK4 step after the only stage in `start`, and the solves' reports.

        The stage is taken out of the list, so that its memory is free for the later stages.
        """
        state, members, t = start[0].state, start[0].members.indices, start[0].times
        reports: list[SolveReport] = []

        def rates(index: int, at: Tensor) -> Tensor:
            if index and self.equations.method == "free" and self.gauge.is_trivial:
                return geodesic_rates(self.equations.band.grid, at)
            stage = self.stage(at, members, t + NODES[index] * size) if index else start.pop()
            guess = guesses[index] if guesses else None
            result, report = self.equations.rates(stage, guess, reports[0] if reports else None)
            reports.extend([report] if report else [])
            return result

        increment = rk4_increment(rates, state, to_device(size, state).view(-1, 1, 1, 1))
        # Without the preconditioner, whose memory the next step needs.
        reports = [replace(report, unknowns=None) for report in reports]
        return state + self.equations.band.filter(increment), reports

    def advance(
        self, batch: Batch, stop: int, observe: Callable[[Step], None] | None = None
    ) -> tuple[Batch, Array]:
        """Evolve to the report time `stop`, calling `observe` after each step.

        Return the new batch and its record (step, member, column) for the report times after
        `batch.step`. A member's rows are NaN once it has ended.
        """
        record = np.full((stop - batch.step, len(batch.members), len(COLUMNS)), np.nan)
        if not len(batch.running):
            return replace(batch, step=stop), record
        # Inference mode saves a fifth of the overhead, but gradients could not use its tensors.
        untracked = torch.inference_mode() if self.fused else torch.no_grad()
        with untracked, fusion(self.fused), np.errstate(all="ignore"):
            if batch.step < 0:
                return self._measure_start(batch, record), record
            return self._run(batch, stop, record, observe), record

    def _enter(self, batch: Batch, positions: Indices) -> Stage:
        """Start a leg. Filtering again clears the round-off that has gathered outside the band."""
        state = batch.state[:, self._index(positions, batch)]
        variation = state - state[..., :1, :1, :1]
        state -= variation - self.equations.band.filter(variation)  # Keeps a constant exactly.
        return self.stage(state, self._index(batch.members[positions], batch), batch.t[positions])

    @staticmethod
    def _index(indices: Indices, batch: Batch) -> Tensor:
        return to_device(indices, batch.state, torch.int64)

    def _measure_start(self, batch: Batch, record: Array) -> Batch:
        stage = self._enter(batch, batch.running)
        vitals = self._monitor.measure(stage)
        record[0] = _rows(vitals, np.zeros((len(batch.members), 3)))
        baseline = fate.baseline(vitals, to_host(stage.curvature.lowest_k_squared))
        return replace(batch, state=stage.state, step=0, baseline=baseline)

    def _run(
        self, batch: Batch, stop: int, record: Array, observe: Callable[[Step], None] | None
    ) -> Batch:
        final = list(batch.state.unbind(1))
        final_t, baselines = batch.t.copy(), batch.baseline.copy()
        status, reason = list(batch.status), list(batch.reason)
        # These describe the members in flight, and shrink as members arrive or end.
        positions = batch.running
        current = [self._enter(batch, positions)]
        vitals = self._monitor.measure(current[0])
        reached = np.full(len(positions), batch.step)
        effort = _Effort(len(positions))
        guesses = chain(len(NODES))
        steps_taken = 0
        while len(positions):
            state, members, t = current[0].state, current[0].members.indices, current[0].times
            if steps_taken % _PROBE_INTERVAL == 0:
                law_pace = self._monitor.law_pace(current[0])
            steps_taken += 1
            goal = self.times[reached + 1]
            pace = np.nan_to_num(np.maximum(vitals.pace, law_pace), posinf=0)
            count = np.maximum(np.ceil((goal - t) * pace - 1e-6), 1)
            size, landed = (goal - t) / count, count == 1

            new_state, reports = self.step(current, size, guesses)
            new_t = np.where(landed, goal, t + size)
            current.append(self.stage(new_state, members, new_t))
            new_state, before, vitals = current[0].state, vitals, self._monitor.measure(current[0])
            baseline, method = baselines[positions], self.equations.method
            attempt = fate.Attempt(before, vitals, reports, baseline, law_pace, self.dt, method)
            failed, baselines[positions] = attempt.failed, baseline
            landed &= ~failed
            row = np.where(landed, reached - batch.step, -1)
            rows = _rows(vitals, effort.add(reports, landed))
            record[row[landed], positions[landed]] = rows[landed]
            reached += landed
            if observe:
                observe(Step(positions, state, t, size, ~failed, row, guesses))

            leaving = failed | (reached == stop)
            for i in np.flatnonzero(leaving).tolist():
                place = int(positions[i])
                final[place] = (state if failed[i] else new_state)[:, i].clone()
                final_t[place] = (t if failed[i] else new_t)[i]
                if failed[i]:
                    status[place], reason[place] = attempt.verdict(i, t[i])
            stay = ~leaving
            positions, reached, law_pace = positions[stay], reached[stay], law_pace[stay]
            if leaving.any() and stay.any():
                vitals, kept = vitals.select(stay), self._index(np.flatnonzero(stay), batch)
                effort.keep(stay)
                for guess in guesses:
                    guess.keep(kept)
                current[0] = self.stage(new_state[:, kept], members[kept], new_t[stay])
        return replace(
            batch,
            state=torch.stack(final, dim=1),
            step=stop,
            t=final_t,
            status=tuple(status),
            reason=tuple(reason),
            baseline=baselines,
        )


class _Effort:
    """Gathers each member's solves between two report times."""

    def __init__(self, members: int) -> None:
        self._totals = np.zeros((members, 4))

    def add(self, reports: list[SolveReport], landed: NDArray[np.bool_]) -> Array:
        """Return the mean iterations, the worst residual and the worst obstruction so far."""
        solves, iterations, residual, obstruction = self._totals.T
        if reports:
            solves += len(reports)
            iterations += sum(report.iterations for report in reports)
            residual[:] = np.max([residual, *(report.residual for report in reports)], axis=0)
            worst = to_host(torch.stack([report.obstruction for report in reports]).amax(0))
            obstruction[:] = np.maximum(obstruction, worst)
        summary = np.stack([iterations / np.maximum(solves, 1), residual, obstruction], axis=1)
        self._totals[landed] = 0
        return summary

    def keep(self, mask: NDArray[np.bool_]) -> None:
        """Forget the other members."""
        self._totals = self._totals[mask]


def _rows(vitals: Vitals, effort: Array) -> Array:
    values = vars(vitals) | dict(zip(SOLVE_COLUMNS, effort.T, strict=True))
    return np.stack([values[column] for column in COLUMNS], axis=1)
