"""Where imposing the law would do more harm than free evolution, and what is done instead.

These concern only a violation that is the numerical error's, and not the data's own.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.grid import mean_square
from torch_offshell.relativity.stage import Selection, Stage

if TYPE_CHECKING:
    from torch_offshell.relativity.system import System

_ROUND_OFF = 10 * torch.finfo(torch.float64).eps
_GATHERED = 300


def _free_rates(stage: Stage) -> Tensor:
    rate = stage.mean_alpha_K
    return torch.stack([2 * rate, rate, rate, rate])


def is_restrained(system: System, members: Selection) -> bool:
    """Whether any of these members has a law that yields to free evolution."""
    return system.every_mode and members.began_solved is not None


def dilution(stage: Stage) -> Tensor | None:
    """Return the rates (4, member, 1, 1, 1) to add to the law's, for members that began solved.

    An expansion dilutes a free H at the rate -2 α K, and M_a at half that. A slower law would hold
    the numerical error up while the terms of the constraints fall, until it outgrew them.
    """
    solved = stage.members.began_solved
    if solved is None or not stage.system.every_mode:
        return None
    return _free_rates(stage).clamp_max(0) * solved


def imposed_rates(constraints: Tensor, stage: Stage) -> Tensor:
    """Return the law's ∂t of the constraints, with their `dilution`."""
    rates, extra = stage.system.law.rates(constraints, stage), dilution(stage)
    return rates if extra is None else rates.addcmul(extra, constraints)


def demanded_rates(stage: Stage, lawful: Tensor, lawful_rates: Tensor) -> Tensor:
    """Return the ∂t to ask of a later stage's constraints, which by the law would be `lawful`.

    A stage is off the step's path by O(h²), and so are its constraints. Imposing the law on that
    part raises the scheme's error severalfold, so in a member that began solved it changes as it
    would in free evolution.
    """
    C, solved = stage.constraints, stage.members.began_solved
    assert solved is not None, "Callers ask `is_restrained` first."
    own = lawful_rates.addcmul(_free_rates(stage), C - lawful)
    return torch.where(solved > 0, own, imposed_rates(C, stage))


def round_off(stage: Stage) -> Tensor:
    """Return a bound on the round-off in the norm of the constraints, (member,).

    A member that began with nothing else has no law to follow, so it is left what steps gather.
    """
    diagonal = stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    noise = _ROUND_OFF * (diagonal @ stage.system.band.largest_squares)
    exact = stage.members.began_exact
    return noise if exact is None else noise * (1 + _GATHERED * exact.flatten())


def above_round_off(stage: Stage, noise: Tensor) -> Tensor:
    """Return a weight (member, 1, 1, 1), from 1 to 0 as the violation sinks into the `noise`.

    The fields cannot make the changes that would remove round-off. Pushing against it for ever only
    drives a gauge mode.
    """
    curvature, squares = stage.curvature, mean_square(stage.constraints).T
    diagonal = curvature.mean_inverse.diagonal(dim1=1, dim2=2)
    violation = squares[:, 0] + (squares[:, 1:] * diagonal).sum(1)
    return (1 / (1 + (noise.square() / violation).square())).nan_to_num(1.0).view(-1, 1, 1, 1)


def restrained(demand: Tensor, stage: Stage) -> Tensor:
    """Fade a demand by `above_round_off`. Its derivative stays whole, as a real change's would."""
    if not stage.system.every_mode:
        return demand
    weight = above_round_off(stage, round_off(stage)).detach()
    if demand.requires_grad:
        return demand + (demand * (weight - 1)).detach()
    return demand * weight
