"""Whether the constraints with matter have a solution on a torus, for one member.

The box has no boundary, so the expansion must balance the mean energy, and the momentum must sum
to zero unless gravitational waves carry the opposite.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.grid import SPACE, l2_norm
from torch_offshell.observables.observable import Probe
from torch_offshell.observables.violation import mean_squares
from torch_offshell.relativity.stage import Stage

_NET_MOMENTUM = 1e-3
"""The largest mean of M_a that is let pass, as a fraction of the matter's r.m.s. momentum."""

_SOLVED, _ROUND_OFF = 1e-6, 1e-12


def _balanced_square(stage: Stage) -> Tensor:
    """Return the ⟨K⟩² at which ⟨H⟩ vanishes, if only the mean of K changes."""
    return stage.mean_K.square() - 1.5 * stage.mean(stage.constraints[0])


def before_newton(stage: Stage) -> str:
    """Return why no expansion can balance this slice, if none can."""
    at = Probe(stage)
    if _balanced_square(stage) >= -_ROUND_OFF * mean_squares(at).curvature:
        return ""
    if (energy := at["mean_energy"].item()) < 0:
        return (
            f"The constraints have no solution: the mean energy is negative, {energy:.3g}, which "
            "no expansion can balance on a torus. Add energy or shear."
        )
    return (
        "The constraints have no solution near this guess: its curvature and its varying K "
        "outweigh the energy. Start from a flat metric and a uniform K."
    )


def with_mean_expansion(stage: Stage) -> Stage:
    """Add the uniform K that makes ⟨H⟩ vanish. Newton's method could not start from K = 0."""
    size, curvature = _balanced_square(stage).clamp_min(1e-300).sqrt(), stage.curvature
    change = torch.where(stage.mean_K > 0, size, -size) - stage.mean_K
    return stage.with_geometry(torch.cat([curvature.g, curvature.K + curvature.g * change / 3]))


def _proper(stage: Stage, vector: Tensor) -> Tensor:
    return vector * stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2).sqrt().view(3, 1, 1, 1, 1)


def removable(stage: Stage) -> Tensor:
    """Return the violation within the band, in one dimension, and without the mean of M_a."""
    H, M = stage.system.band.filter(stage.constraints).split([1, 3])
    return torch.cat([H, _proper(stage, M - M.mean(SPACE, keepdim=True))])


def after_newton(stage: Stage) -> str:
    """Return why the violation that remains is not small, if it is not."""
    assert stage.densities is not None, "There is matter."
    size = mean_squares(Probe(stage)).terms_of_h.sqrt()
    noise = _ROUND_OFF * max(stage.grid.shape) ** 2 * stage.curvature.lowest_k_squared
    source = _proper(stage, stage.system.matter.kappa * stage.densities[1:])
    unbalanced = l2_norm(_proper(stage, stage.constraints[1:].mean(SPACE, keepdim=True)))
    momentum, net = l2_norm(source), unbalanced.minimum(l2_norm(source.mean(SPACE, keepdim=True)))
    if net > _NET_MOMENTUM * momentum + 1e-3 * _SOLVED * size + noise:
        return (
            f"The constraints have no solution: the matter has a net momentum, "
            f"{(net / momentum).item():.2g} of its r.m.s., which nothing can balance on a torus. "
            "Make the momentum density sum to zero."
        )
    if not (left := l2_norm(removable(stage))) <= _SOLVED * size + noise:
        return (
            f"No solution of the constraints was found: Newton's method stalled at "
            f"{(left / size).item():.2g} of their terms. Try a larger --n, or a better guess."
        )
    return ""
