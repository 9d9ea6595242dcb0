"""Letting go of a violation that has sunk into round-off.

The fields cannot make the changes that would remove round-off, and pushing against it for ever only
drives a gauge mode.
"""

from torch import Tensor

from torch_offshell.numerics.domain.domain import mean_square
from torch_offshell.numerics.round_off import IN_DERIVATIVE
from torch_offshell.relativity.stage import Stage


def round_off(stage: Stage) -> Tensor:
    """Return a bound on the round-off in the norm of the constraints, (member,)."""
    diagonal = stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    return IN_DERIVATIVE * (diagonal @ stage.system.band.largest_squares)


def above_round_off(stage: Stage, noise: Tensor) -> Tensor:
    """Return a weight (member, 1, 1, 1), from 1 to 0 as the violation sinks into the `noise`."""
    curvature, squares = stage.curvature, mean_square(stage.constraints).T
    diagonal = curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    violation = squares[:, 0] + (squares[:, 1:] * diagonal).sum(1)
    return (1 / (1 + (noise.square() / violation).square())).nan_to_num(1.0).view(-1, 1, 1, 1)


def faded(source: Tensor, stage: Stage) -> Tensor:
    """Weight Λ by `above_round_off`. Its derivative stays whole, as a real change's would."""
    weight = above_round_off(stage, round_off(stage)).detach()
    if source.requires_grad:
        return source + (source * (weight - 1)).detach()
    return source * weight
