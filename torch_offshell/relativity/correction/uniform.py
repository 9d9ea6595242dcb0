"""The uniform modes, on which the linearised constraints are singular or nearly so.

Their true action is a Schur complement: what is left once the other modes have responded. This
file estimates it to second order in the fields' amplitudes. docs/method.md has the derivation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import mean
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.correction.preconditioners import FourierInverse
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import unpack

HAMILTONIAN_FADE = 1e-5
"""A sensitivity on the mean of H fades out below this size, in units of the box."""

MOMENTUM_FADE = 1e-6
"""The same for the mean of M_a, whose sensitivity is the square of a wave amplitude."""

UNCERTAINTY = 0.3
"""The sensitivity's error, as a fraction of its estimated part times the metric's variation."""

_SINGULAR = 1e-3
"""Φ has no sensitivity if its terms cancel to this fraction."""


@dataclass
class MeanControl:
    """What one unit of the uniform unknown s does. One unit moves the mean of H by about one.

    Attributes:
        unknowns_hat: The uniform Φ and the other modes' response, (member, 4, coefficient).
        tau: The uniform τ, (member,), if it is used.
        tau_effect_hat: What that τ adds to ∂t H, (member, coefficient).
        slack: The share of the mean of H that is left alone, from 0 to 1.
        singular: Whether Φ has no sensitivity, if it is used alone.
    """

    unknowns_hat: Tensor
    tau: Tensor | None
    tau_effect_hat: Tensor | None
    slack: Tensor
    singular: Tensor | None


def control_mean_hamiltonian(
    operator: LinearisedConstraints, band: Band, inverse: FourierInverse, regularised: bool
) -> MeanControl:
    """Combine uniform Φ and τ with the least norm if `regularised`, or else use Φ alone."""
    curvature = operator.curvature
    volume = curvature.local.det.sqrt()
    volume = volume / mean(volume).view(-1, 1, 1, 1)
    potential = operator.potentials[0]
    column_hat = band.analyse(operator.potentials)
    response_hat = inverse(column_hat)
    # A mean-free u moves the mean of H by mean(V Φ + 4 W^a D^b A_ab), and the column of uniform Φ
    # is (V, -6 D^b A_ab), with A_ab the trace-free part of K_ab.
    overlaps = torch.bmm(column_hat, response_hat.mT)
    longitudinal = (curvature.mean_inverse * overlaps[:, 1:, 1:]).sum((1, 2)) * (-2 / 3)
    estimated = overlaps[:, 0, 0] + longitudinal
    sensitivity = mean(volume * potential) - estimated

    tau = tau_effect_hat = singular = None
    if regularised:
        unit = curvature.lowest_k_squared
        effect = curvature.local.trace_K * (4 / 3)
        effect_hat = band.analyse(effect[None])[:, 0]
        tau_response_hat = effect_hat * inverse.reciprocal[:, 0] / 8
        tau_sensitivity = mean(volume * effect) - torch.linalg.vecdot(
            column_hat[:, 0], tau_response_hat
        )
        uncertainty = UNCERTAINTY**2 * _metric_variance(curvature) * estimated**2
        fade = (HAMILTONIAN_FADE * unit) ** 2 + uncertainty
        norm = sensitivity**2 + unit * tau_sensitivity**2 + fade
        Phi, tau, slack = sensitivity / norm, unit * tau_sensitivity / norm, fade / norm
        unknowns_hat = response_hat * -Phi.view(-1, 1, 1)
        unknowns_hat[:, 0].addcmul_(tau_response_hat, tau[:, None], value=-1)
        tau_effect_hat = effect_hat * tau[:, None]
    else:
        singular = sensitivity.abs() <= _SINGULAR * (
            12 * mean(curvature.local.K_squared) + estimated
        )
        Phi, slack = (
            1 / torch.where(sensitivity == 0, 1, sensitivity),
            torch.zeros_like(sensitivity),
        )
        unknowns_hat = response_hat * -Phi.view(-1, 1, 1)
    unknowns_hat[:, 0, 0] = Phi
    return MeanControl(unknowns_hat, tau, tau_effect_hat, slack, singular)


def _metric_variance(curvature: Curvature) -> Tensor:
    """Return Σ_ab var(g^ab) / (mean g^aa mean g^bb), which no rescaling of an axis changes."""
    mean_inverse = curvature.mean_inverse
    squares = unpack(mean(curvature.local.inverse.square())).permute(2, 0, 1)
    diagonal = mean_inverse.diagonal(dim1=1, dim2=2)
    variance = torch.addcmul(squares, mean_inverse, mean_inverse, value=-1)
    return (variance / diagonal[:, :, None] / diagonal[:, None, :]).sum((1, 2))


def momentum_sensitivity(curvature: Curvature, band: Band, inverse: FourierInverse) -> Tensor:
    """Return S_a^b, (member, 3, 3): a uniform W moves the mean of M_a by -S_a^b W_b.

    S_ab = mean(∂_a h^cd ∂_b h_cd) / 2, where h is the transverse trace-free part of the metric. It
    vanishes along a Killing vector.
    """
    k, mean_inverse = band.wave_vectors, curvature.mean_inverse
    h = unpack(band.analyse(curvature.g).transpose(0, 1)).permute(2, 0, 1, 3)
    mixed = torch.bmm(mean_inverse, h.flatten(2)).view(h.shape)
    along_k = (mixed * k[:, None]).sum(1)
    transverse = mixed - inverse.raised_over_k_squared[:, :, None] * along_k[:, None]
    trace = transverse.diagonal(dim1=1, dim2=2).sum(-1)
    power = (transverse * transverse.transpose(1, 2)).sum((1, 2)) - trace * trace / 2
    return (power[:, None] * k) @ k.T @ mean_inverse / 2
