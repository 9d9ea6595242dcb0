"""Reverse-mode differentiation of a leg, by running it again.

The forward pass keeps only each leg's first state. The backward pass repeats a leg to recover its
steps, and then differentiates them one at a time, last first. With legs of sqrt(N) steps, memory
holds 2 sqrt(N) states and the graph of one step.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.batch import Batch, Table, select
from torch_offshell.evolution.closures import Closures
from torch_offshell.evolution.loop import Step, advance
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.numerics.solvers.implicit import Replay
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.stage import Selection


@dataclass
class Tape:
    """What the legs of one batch share in the backward pass."""

    stepper: Stepper
    closures: Closures
    _volume: Tensor | None = None
    _positions: list[int] = field(default_factory=list)
    _adjoints: list[Extrapolator] = field(default_factory=list)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that carry gradients."""
        return ("l2_h", "l2_m", *self.stepper.observables.names)

    def advance(self, batch: Batch, stop: int) -> tuple[Batch, Table, dict[str, Tensor]]:
        """Do a leg with a differentiable state, and return the columns of `names` as well."""
        outcome: list[tuple[Batch, Table]] = []
        plan = self, replace(batch, state=batch.state.detach()), stop
        volume = batch.state.new_ones(len(batch.members)) if batch.step < 0 else self._volume
        state, columns = _Leg.apply(plan, outcome, batch.state, volume, *self.closures.tensors)
        if batch.step < 0:  # The e-folds are counted from this.
            self._volume = self.stepper.system.stage(state).volume.flatten()
        new_batch, record = outcome.pop()
        return replace(new_batch, state=state), record, dict(zip(self.names, columns, strict=True))

    def replays(self, step: Step, differences: list[Tensor]) -> list[Replay]:
        """Pair each stage's solution with the history of its transposed solves."""
        if step.positions.tolist() != self._positions:
            self._positions = step.positions.tolist()
            self._adjoints = [Extrapolator() for _ in self.stepper.scheme.nodes]
        return list(map(Replay, differences, self._adjoints))


class _Leg(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Any, outcome: list[Any], *inputs: Tensor) -> tuple[Tensor, Tensor]:
        tape, batch, stop = ctx.plan = plan
        ctx.save_for_backward(*inputs)  # So that changing one in place is caught.
        new_batch, record = advance(tape.stepper, batch, stop)
        outcome.append((new_batch, record))
        columns = to_device([record[name] for name in tape.names], batch.state)
        return new_batch.state.clone(), columns

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_state: Tensor, of_columns: Tensor) -> tuple[Tensor | None, ...]:
        tape, batch, stop = ctx.plan
        stepper, closures = tape.stepper, tape.closures
        volume = ctx.saved_tensors[1].detach().requires_grad_()
        of_others = [torch.zeros_like(tensor) for tensor in ctx.saved_tensors[1:]]
        of_state = of_state.clone()
        steps = _repeat(stepper, batch, stop)
        while steps:
            step, differences = steps.pop()
            places, rows = (to_device(i, of_state, torch.int64) for i in (step.positions, step.row))
            memory = select(batch.memory, step.positions)
            members = stepper.selection(batch.members[step.positions], memory, of_state)
            weights = torch.where(rows >= 0, of_columns[:, places, rows], 0)
            wanted = {name: w for name, w in zip(tape.names, weights, strict=True) if w.any()}
            with torch.enable_grad(), closures.replaying():
                first = None if batch.step < 0 else volume[places].view(-1, 1, 1, 1)
                members = members._replace(first_volume=first)
                guesses, state = tape.replays(step, differences), step.state.requires_grad_()
                loss = _replay(stepper, step, guesses, members, of_state[:, places], wanted)
                gradients = torch.autograd.grad(
                    loss, [state, volume, *closures.stand_ins], materialize_grads=True
                )
            of_state[:, places] = gradients[0]
            for total, gradient in zip(of_others, gradients[1:], strict=True):
                total += gradient
        # The leg began with the filter, which is its own transpose.
        return None, None, stepper.system.band.filter(of_state), *of_others


def _repeat(stepper: Stepper, batch: Batch, stop: int) -> list[tuple[Step, list[Tensor]]]:
    """Return the accepted steps of a leg. A batch's start counts as a step of size zero."""
    if batch.step < 0:
        everyone, start = batch.running, stepper.cleaned(batch.state).detach()
        accepted = np.ones(len(everyone), dtype=bool)
        return [(Step(everyone, start, batch.t, 0 * batch.t, accepted, 0 * everyone, []), [])]
    steps = []

    def observe(step: Step) -> None:
        if step.accepted.any():
            kept = to_device(np.flatnonzero(step.accepted), step.state, torch.int64)
            parts = step._asdict().items()
            arrays = {k: v[step.accepted] for k, v in parts if isinstance(v, np.ndarray)}
            differences = [d[kept] for guess in step.guesses if (d := guess.latest) is not None]
            steps.append((Step(**arrays, state=step.state[:, kept], guesses=[]), differences))

    advance(stepper, batch, stop, observe)
    return steps


def _replay(
    stepper: Stepper,
    step: Step,
    guesses: list[Replay],
    members: Selection,
    of_state: Tensor,
    of_columns: dict[str, Tensor],
) -> Tensor:
    """Take a step with gradients on, and contract its results with the gradients of the loss."""
    stage = stepper.system.stage(step.state, members, step.t)
    if step.size.any():
        opening = stepper.open(stage, guesses)
        stage = stepper.step(opening, step.size, step.t + step.size, guesses).end
    columns = stepper.observables.measure(Probe(stage), of_columns)
    loss = (stage.packed * of_state).sum()
    return sum(((columns[name] * weight).sum() for name, weight in of_columns.items()), loss)
