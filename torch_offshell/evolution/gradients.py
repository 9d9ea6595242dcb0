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

from torch_offshell.evolution.batch import Batch
from torch_offshell.evolution.closures import Closures
from torch_offshell.evolution.stepper import Step, Stepper
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.extrapolation import Extrapolator
from torch_offshell.numerics.implicit import Replay
from torch_offshell.numerics.runge_kutta import NODES
from torch_offshell.relativity.inspection import constraint_norms


@dataclass
class Tape:
    """What the legs of one batch share in the backward pass."""

    stepper: Stepper
    closures: Closures
    _positions: list[int] = field(default_factory=list)
    _adjoints: list[Extrapolator] = field(default_factory=list)

    def advance(self, batch: Batch, stop: int) -> tuple[Batch, Array, Tensor]:
        """Do `stepper.advance` with a differentiable state, and norms (step, member, 2) as well."""
        outcome: list[tuple[Batch, Array]] = []
        plan = self, replace(batch, state=batch.state.detach()), stop
        state, norms = _Leg.apply(plan, outcome, batch.state, *self.closures.tensors)
        new_batch, record = outcome.pop()
        return replace(new_batch, state=state), record, norms

    def replays(self, step: Step, differences: list[Tensor]) -> list[Replay]:
        """Pair each stage's solution with the history of its transposed solves."""
        if step.positions.tolist() != self._positions:
            self._positions, self._adjoints = (
                step.positions.tolist(),
                [Extrapolator() for _ in NODES],
            )
        return list(map(Replay, differences, self._adjoints))


class _Leg(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Any, outcome: list[Any], *inputs: Tensor) -> tuple[Tensor, Tensor]:
        tape, batch, stop = ctx.plan = plan
        ctx.save_for_backward(*inputs)  # So that changing one in place is caught.
        new_batch, record = tape.stepper.advance(batch, stop)
        outcome.append((new_batch, record))
        return new_batch.state.clone(), to_device(record[:, :, :2], batch.state)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_state: Tensor, of_norms: Tensor) -> tuple[Tensor | None, ...]:
        tape, batch, stop = ctx.plan
        stepper, closures = tape.stepper, tape.closures
        of_closures = [torch.zeros_like(tensor) for tensor in ctx.saved_tensors[1:]]
        of_state = of_state.clone()
        steps = _repeat(stepper, batch, stop)
        closures.replaying = True
        try:
            while steps:
                step, differences = steps.pop()
                guesses = tape.replays(step, differences)
                places = to_device(step.positions, of_state, torch.int64)
                rows = to_device(step.row, of_state, torch.int64)
                weights = torch.where(rows[:, None] >= 0, of_norms[rows, places], 0).T
                members = to_device(batch.members[step.positions], of_state, torch.int64)
                with torch.enable_grad():
                    state = step.state.requires_grad_()
                    loss = _replay(stepper, step, guesses, members, of_state[:, places], weights)
                    gradients = torch.autograd.grad(
                        loss, [state, *closures.stand_ins], materialize_grads=True
                    )
                of_state[:, places] = gradients[0]
                for total, gradient in zip(of_closures, gradients[1:], strict=True):
                    total += gradient
        finally:
            closures.replaying = False
        # The leg began with the filter, which is its own transpose.
        return None, None, stepper.equations.band.filter(of_state), *of_closures


def _repeat(stepper: Stepper, batch: Batch, stop: int) -> list[tuple[Step, list[Tensor]]]:
    """Return the accepted steps of a leg. A batch's start counts as a step of size zero."""
    if batch.step < 0:
        everyone, start = batch.running, stepper.equations.band.filter(batch.state).detach()
        accepted = np.ones(len(everyone), dtype=bool)
        return [(Step(everyone, start, batch.t, 0 * batch.t, accepted, 0 * everyone, []), [])]
    steps = []

    def observe(step: Step) -> None:
        if step.accepted.any():
            kept = to_device(np.flatnonzero(step.accepted), step.state, torch.int64)
            arrays = {
                k: v[step.accepted] for k, v in vars(step).items() if isinstance(v, np.ndarray)
            }
            differences = [d[kept] for guess in step.guesses if (d := guess.latest) is not None]
            steps.append((Step(**arrays, state=step.state[:, kept], guesses=[]), differences))

    stepper.advance(batch, stop, observe)
    return steps


def _replay(
    stepper: Stepper,
    step: Step,
    guesses: list[Replay],
    members: Tensor,
    of_state: Tensor,
    of_norms: Tensor,
) -> Tensor:
    """Take a step with gradients on, and contract its results with the gradients of the loss."""
    state = step.state
    if step.size.any():
        state, _ = stepper.step([stepper.stage(state, members, step.t)], step.size, guesses)
    if stepper.gauge.is_trivial and not of_norms.any():
        return (state * of_state).sum()
    end = stepper.stage(state, members, step.t + step.size)
    return (end.state * of_state).sum() + (
        constraint_norms(end.curvature.constraints) * of_norms
    ).sum()
