"""Reverse-mode differentiation of a leg, by running it again.

The forward pass keeps only each leg's first state. The backward pass repeats a leg to recover its
steps, and then differentiates them one at a time, last first. With legs of sqrt(N) steps, memory
holds 2 sqrt(N) states and the graph of one step.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.gradients.closures import Closures
from torch_offshell.evolution.loop import Step
from torch_offshell.evolution.members import Batch, Members
from torch_offshell.evolution.records import Indices, Table
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.kernels.kernel import compiling
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.numerics.solvers.implicit import Replay
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.methods.method import Interval
from torch_offshell.relativity.stage import Stage


class _Taken(NamedTuple):
    """An accepted step: who took it from which fields, its row or -1, and its solves' results."""

    places: Indices
    members: Members
    start: Tensor
    size: Array
    rows: Indices
    differences: list[Tensor]


@dataclass
class Tape:
    """What the legs of one batch share in the backward pass."""

    driver: Driver
    closures: Closures
    _volume: Tensor | None = None
    _places: list[int] = field(default_factory=list)
    _adjoints: list[Extrapolator] = field(default_factory=list)

    def advance(self, batch: Batch, stop: int) -> tuple[Batch, Table, dict[str, Tensor]]:
        """Do a leg with a differentiable state, and return the columns that carry gradients too."""
        stepper, outcome = self.driver.stepper(batch.state.shape), list[tuple[Batch, Table]]()
        names = stepper.observables.with_norms
        plan = self, replace(batch, state=batch.state.detach()), stop, names
        volume = batch.state.new_ones(len(batch.members)) if batch.step < 0 else self._volume
        state, columns = _Leg.apply(plan, outcome, batch.state, volume, *self.closures.tensors)
        if batch.step < 0:  # The e-folds are counted from this.
            self._volume = Stage(stepper.system, state).volume.flatten()
        new_batch, record = outcome.pop()
        return replace(new_batch, state=state), record, dict(zip(names, columns, strict=True))

    def steps(self, batch: Batch, stop: int) -> list[_Taken]:
        """Repeat a leg, and return its accepted steps. A start is a step of size zero."""
        steps = []

        def observe(step: Step) -> None:
            if (good := step.accepted).any():
                kept = to_device(np.flatnonzero(good), step.start, torch.int64)
                rows = np.where(step.reported, step.members.report - batch.step - 1, -1)[good]
                differences = [d[kept] for guess in step.guesses if (d := guess.latest) is not None]
                own = (
                    step.places[good],
                    step.before.take(good),
                    step.start[:, kept],
                    step.size[good],
                )
                steps.append(_Taken(*own, rows, differences))

        self.driver.advance(batch, stop, observe)
        return steps

    def replays(self, step: _Taken) -> list[Replay]:
        """Pair each stage's solution with the history of its transposed solves."""
        if step.places.tolist() != self._places or len(self._adjoints) < len(step.differences):
            self._places = step.places.tolist()
            self._adjoints = [Extrapolator() for _ in step.differences]
        return list(map(Replay, step.differences, self._adjoints))


class _Leg(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Any, outcome: list[Any], *inputs: Tensor) -> tuple[Tensor, Tensor]:
        tape, batch, stop, names = ctx.plan = plan
        ctx.save_for_backward(*inputs)  # So that changing one in place is caught.
        new_batch, record = tape.driver.advance(batch, stop)
        outcome.append((new_batch, record))
        return new_batch.state.clone(), to_device([record[name] for name in names], batch.state)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_state: Tensor, of_columns: Tensor) -> tuple[Tensor | None, ...]:
        tape, batch, stop, names = ctx.plan
        stepper, closures = tape.driver.stepper(batch.state.shape), tape.closures
        volume = ctx.saved_tensors[1].detach().requires_grad_()
        of_others = [torch.zeros_like(tensor) for tensor in ctx.saved_tensors[1:]]
        of_state, steps = of_state.clone(), tape.steps(batch, stop)
        while steps:
            step = steps.pop()
            places, rows = (to_device(i, of_state, torch.int64) for i in (step.places, step.rows))
            weights = torch.where(rows >= 0, of_columns[:, places, rows], 0)
            wanted = {name: w for name, w in zip(names, weights, strict=True) if w.any()}
            with torch.enable_grad(), closures.replaying(), compiling(stepper.compile):
                stage = stepper.stage(step.start.requires_grad_(), step.members)
                if batch.step >= 0:
                    first = volume[places].view(-1, 1, 1, 1)
                    stage.members = stage.members._replace(first_volume=first)
                end = _stepped(stepper, stage, step.size, tape.replays(step))
                columns = stepper.observables.measure(Probe(end), wanted)
                terms = ((columns[name] * weight).sum() for name, weight in wanted.items())
                loss = sum(terms, (end.packed * of_state[:, places]).sum())
                gradients = torch.autograd.grad(
                    loss, [step.start, volume, *closures.stand_ins], materialize_grads=True
                )
            of_state[:, places] = gradients[0]
            for total, gradient in zip(of_others, gradients[1:], strict=True):
                total += gradient
        # The leg began with the filter, which is its own transpose.
        return None, None, stepper.system.chart.filtered(of_state), *of_others


def _stepped(stepper: Stepper, stage: Stage, size: Array, guesses: list[Replay]) -> Stage:
    if not size.any():
        return stage
    interval, method = Interval(stepper.scheme, size, stage.times + size), stepper.method
    return method.step(method.first_stage(stage, guesses), interval, guesses).end
