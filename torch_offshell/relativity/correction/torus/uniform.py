"""The uniform modes, on which the linearised constraints are singular or nearly so.

Their true action is a Schur complement: what is left once the other modes have responded. This
file estimates it to second order in the fields' amplitudes. docs/method.md has the derivation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import mean
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.sums import row_dot, row_sum, sum_of_squares
from torch_offshell.numerics.solvers.gmres import LinearMap
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.correction.torus.preconditioners import FourierInverse
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import Components, unpack

HAMILTONIAN_FADE = 1e-5
"""A sensitivity on the mean of H fades out below this size, in the unit of curvature."""

MOMENTUM_FADE = 1e-6
"""The same for the mean of M_a, whose sensitivity is the square of a wave amplitude."""

UNCERTAINTY = 0.3
"""The sensitivity's error, as a fraction of its estimated part times the metric's variation."""

_OF_TAU = 0.1
"""The weight of the variance of τ's effect in that estimated part."""

_SINGULAR = 1e-3
"""Φ has no sensitivity if its terms cancel to this fraction."""


class Sensitivity(NamedTuple):
    """What a uniform Φ does to the mean of H, and the part of that which is an estimate."""

    value: Tensor
    estimated: Tensor


def _weighted_mean(curvature: Curvature, field: Tensor) -> Tensor:
    return mean(curvature.volume_weights * field)


def sensitivity_to_Phi(
    operator: LinearisedConstraints, column_hat: Tensor, response_hat: Tensor
) -> Sensitivity:
    """Return it from the coefficients of `operator.factors`, and the Φ and W that answer them.

    A mean-free u moves the mean of H by mean(V Φ + 4 W^a D^b A_ab), and the column of uniform Φ is
    (V, -6 D^b A_ab), with A_ab the trace-free part of K_ab.
    """
    curvature = operator.curvature
    overlaps = row_dot(column_hat[:, 1:, None], response_hat[:, None, 1:])
    longitudinal = row_sum(row_dot(curvature.mean_inverse, overlaps)) * (-2 / 3)
    estimated = row_dot(column_hat[:, 0], response_hat[:, 0]) + longitudinal
    return Sensitivity(_weighted_mean(curvature, operator.factors[0]) - estimated, estimated)


def is_insensitive(curvature: Curvature, sensitivity: Sensitivity) -> Tensor:
    """Say whether the terms of the sensitivity to Φ cancel."""
    terms = 12 * mean(curvature.local.K_squared) + sensitivity.estimated
    return sensitivity.value.abs() <= _SINGULAR * terms


def share_mean_hamiltonian(
    operator: LinearisedConstraints,
    band: FourierBand,
    inverse: LinearMap,
    shares: Tensor,
    unit: Tensor,
    is_tau_uncertain: bool,
) -> tuple[Tensor, Tensor]:
    """Combine uniform Φ and τ with the least norm, so as to move the mean of H by about one.

    `inverse` gives (Φ, W_a, τ), and `shares` its factors from H to Φ and τ. Return the coefficients
    of those uniform unknowns with the other modes' response, and the share that is left unmet.
    """
    curvature = operator.curvature
    effect = curvature.local.trace_K * (4 / 3)
    column_hat, effect_hat = band.analyse(operator.factors), band.analyse(effect[None])
    response_hat = inverse(column_hat)
    of_Phi, estimated = sensitivity_to_Phi(operator, column_hat, response_hat[:, :4])
    through_tau = row_dot(effect_hat[:, 0], response_hat[:, 4])
    of_Phi, estimated = of_Phi - through_tau, estimated + through_tau
    tau_response_hat = shares * effect_hat
    responded = row_dot(column_hat[:, 0], tau_response_hat[:, 0])
    responded = responded + row_dot(effect_hat[:, 0], tau_response_hat[:, 1])
    of_tau = _weighted_mean(curvature, effect) - responded
    variance = sum_of_squares(effect_hat[:, 0, 1:]) * is_tau_uncertain
    numbers = torch.stack([of_Phi, of_tau, estimated, variance, curvature.metric_variance, unit], 1)
    Phi, tau, unmet = _least_norm.on_modes(numbers[:, :, None])[0].split(1, dim=1)
    responses = response_hat, tau_response_hat, band.mean_mode
    return _uniform_unknowns.on_modes(Phi, tau, *responses)[0], unmet.flatten()


@Kernel
def _least_norm(numbers: Components) -> list[Components]:
    of_Phi, of_tau, estimated, of_effect, of_metric, unit = numbers
    uncertainty = UNCERTAINTY**2 * of_metric * (estimated**2 + _OF_TAU * unit * of_effect)
    fade = (HAMILTONIAN_FADE * unit) ** 2 + uncertainty
    norm = of_Phi**2 + unit * of_tau**2 + fade
    return [[of_Phi / norm, unit * of_tau / norm, fade / norm]]


@Kernel
def _uniform_unknowns(
    Phi: Components, tau: Components, response: Components, to_tau: Components, is_mean: Components
) -> list[Components]:
    """The responses have no mean."""
    unknowns = [each * -Phi[0] for each in response]
    for place, uniform, answer in zip((0, 4), (*Phi, *tau), to_tau, strict=True):
        unknowns[place] = unknowns[place] - answer * tau[0] + uniform * is_mean[0]
    return [unknowns]


def momentum_sensitivity(
    curvature: Curvature, band: FourierBand, inverse: FourierInverse
) -> tuple[Tensor, Tensor]:
    """Return S_a^b, (member, 3, 3), and its uncertainty. A uniform W moves ⟨M_a⟩ by -S_a^b W_b.

    S_ab = mean(∂_a h^cd ∂_b h_cd) / 2, where h is the transverse trace-free part of the metric. It
    vanishes along a Killing vector. The terms that it leaves out are of fourth order in the whole
    metric, gauge included.
    """
    k, mean_inverse = band.wave_vectors, curvature.mean_inverse
    h = unpack(band.analyse(curvature.g).transpose(0, 1)).permute(2, 0, 1, 3)
    mixed = torch.bmm(mean_inverse, h.flatten(2)).view(h.shape)
    along_k = (mixed * k[:, None]).sum(1)
    transverse = mixed - inverse.raised_over_k_squared[:, :, None] * along_k[:, None]
    trace = transverse.diagonal(dim1=1, dim2=2).sum(-1)
    power = (transverse * transverse.transpose(1, 2)).sum((1, 2)) - trace * trace / 2
    whole = torch.linalg.vecdot(
        (mixed * mixed.transpose(1, 2)).sum((1, 2)), inverse.k_squared[:, 0]
    )
    sensitivity = (power[:, None] * k) @ k.T @ mean_inverse / 2
    return sensitivity, whole * curvature.metric_variance / 2
