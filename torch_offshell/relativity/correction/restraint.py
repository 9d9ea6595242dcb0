"""Where imposing the law would do more harm than free evolution, and what is done instead.

Both concern only a violation that is the numerical error's, and not the data's own.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.grid import SPACE
from torch_offshell.relativity.stage import Stage

_ROUND_OFF = 10 * torch.finfo(torch.float64).eps
_GATHERED = 300


def dilution(stage: Stage) -> Tensor | None:
    """Return the rates (4, member, 1, 1, 1) to add to the law's, for members that began solved.

    An expansion dilutes a free H at the rate -2 α K, and M_a at half that. A slower law would hold
    the numerical error up while the terms of the constraints fall, until it outgrew them.
    """
    solved = stage.members.began_solved
    if solved is None or not stage.system.every_mode:
        return None
    rate = stage.mean(stage.alpha * stage.curvature.local.trace_K).clamp_max(0) * solved
    return torch.stack([2 * rate, rate, rate, rate])


def imposed_rates(constraints: Tensor, stage: Stage) -> Tensor:
    """Return the law's ∂t of the constraints, with their `dilution`."""
    rates, extra = stage.system.law.rates(constraints, stage), dilution(stage)
    return rates if extra is None else rates.addcmul(extra, constraints)


def round_off(stage: Stage) -> Tensor:
    """Return a bound on the round-off in the norm of the constraints, (member,).

    A member that began with nothing else has no law to follow, so it is left what steps gather.
    """
    diagonal = stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    noise = _ROUND_OFF * (diagonal @ stage.system.band.largest_squares)
    exact = stage.members.began_exact
    return noise if exact is None else noise * (1 + _GATHERED * exact.flatten())


def above_round_off(stage: Stage) -> Tensor:
    """Return a weight (member, 1, 1) that falls from 1 to 0 as the violation sinks into round-off.

    The fields cannot make the changes that would remove round-off. Pushing against it for ever only
    drives a gauge mode.
    """
    curvature, squares = stage.curvature, stage.constraints.square().mean(SPACE).T
    diagonal = curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    violation = squares[:, 0] + (squares[:, 1:] * diagonal).sum(1)
    noise = round_off(stage)
    return (1 / (1 + (noise.square() / violation).square())).nan_to_num(1.0).view(-1, 1, 1)


def restrained(demand_hat: Tensor, stage: Stage) -> Tensor:
    """Fade a demand by `above_round_off`. Its derivative stays whole, as a real change's would."""
    if not stage.system.every_mode:
        return demand_hat
    return demand_hat + (demand_hat * (above_round_off(stage) - 1)).detach()
