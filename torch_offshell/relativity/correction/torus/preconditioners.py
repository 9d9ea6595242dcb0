"""Approximate inverses of the linearised constraints, on coefficients (member, 4, coefficient).

Each returns a mean-free result and ignores the means, which `uniform.py` treats.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import mean
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.replay import Prepared, repeated
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.numerics.kernels.sums import row_dot, row_sum
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import AXES, SLOTS, Components, dot, rows, total, unpack


@Kernel
def _principal_part(inverse: Components, k: Components, is_uniform: Components) -> list[Components]:
    """k², its reciprocal and k^a / k², of which the last two are zero at k = 0."""
    raised = [dot(row, k) for row in rows(inverse)]
    k_squared = dot(raised, k)
    reciprocal = (1 - is_uniform[0]) / (k_squared + is_uniform[0])
    return [[k_squared], [reciprocal], [each * reciprocal for each in raised]]


def _W(of_M: Components, k: Components, reciprocal: Scalar, raised: Components) -> Components:
    longitudinal = 0.25 * dot(raised, of_M) * reciprocal
    return [k[a] * longitudinal - of_M[a] * reciprocal for a in AXES]


@Kernel
def _fourier_inverse(
    residual: Components, k: Components, reciprocal: Components, raised: Components
) -> list[Components]:
    return [[residual[0] * (reciprocal[0] * (1 / 8)), *_W(residual[1:], k, reciprocal[0], raised)]]


class FourierInverse:
    """Inverts the principal part with each member's mean inverse metric.

    With k² = mean(g^ab) k_a k_b:  Φ = r_0 / (8 k²),  W_a = -(r_a - k_a k^b r_b / (4 k²)) / k².
    """

    def __init__(self, curvature: Curvature, band: FourierBand) -> None:
        k = band.wave_vectors[None]
        terms = _principal_part.on_modes(
            curvature.mean_inverse.reshape(-1, 9, 1), k, band.uniform_modes
        )
        self.k_squared, self.reciprocal, self.raised_over_k_squared = terms
        self.terms = k, self.reciprocal, self.raised_over_k_squared

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        return _fourier_inverse.on_modes(residual_hat, *self.terms)[0]


@Kernel
def _shares(
    numbers: Components,
    k: Components,
    k_squared: Components,
    raised: Components,
    is_uniform: Components,
) -> list[Components]:
    flux, (potential, unit) = rows(numbers[:9]), numbers[9:]
    w = -2 * total(k[c] * dot(flux[c], raised) for c in AXES)
    v = potential + 8 * k_squared[0]
    reciprocal = (1 - is_uniform[0]) / (v * v + unit * w * w + is_uniform[0])
    return [[v * reciprocal, unit * w * reciprocal]]


@Kernel
def _split_inverse(
    residual: Components,
    exchanged: Components,
    to_H: Components,
    signed: Components,
    k: Components,
    reciprocal: Components,
    raised: Components,
    shares: Components,
) -> list[Components]:
    """∂_a is `signed` times the coefficient with its cosine and sine `exchanged`."""
    W, other_W = (_W(each[1:], k, reciprocal[0], raised) for each in (residual, exchanged))
    along_k = [dot(row, signed) for row in rows(to_H)]
    of_H, other_of_H = residual[0] - dot(along_k, other_W), exchanged[0] + dot(along_k, W)
    other_tau = 0.5 * reciprocal[0] * shares[1] * other_of_H
    return [[shares[0] * of_H, *(W[a] - signed[a] * other_tau for a in AXES), shares[1] * of_H]]


class SplitInverse:
    """Inverts L with the mean metric and curvature, sharing each mode of H between Φ and τ.

    Φ alone would divide by k², which an expansion drives to zero while the other terms stay. With
    v = 8 k² + ⟨V⟩ for Φ, w = 2 (K - K^ab k_a k_b / k²) for τ and the `unit` u, the least norm is

        Φ = r v / (v² + u w²)        τ = r u w / (v² + u w²)

    W takes back what τ does to M_a, which is why w depends on the direction of k.
    """

    def __init__(
        self,
        fourier: FourierInverse,
        operator: LinearisedConstraints,
        band: FourierBand,
        unit: Tensor,
    ) -> None:
        curvature, self._band = operator.curvature, band
        flux = mean(curvature.local.momentum_flux).T.reshape(-1, 3, 3)  # K^c_a - δ^c_a K
        potential = mean(operator.factors[0]).clamp_min(0)
        numbers = torch.cat([flux.flatten(1), potential[:, None], unit[:, None]], dim=1)[:, :, None]
        k, _, raised = fourier.terms
        (self.shares,) = _shares.on_modes(numbers, k, fourier.k_squared, raised, band.uniform_modes)
        # W adds -4 A^ab ∂_a W_b to H, and τ needs W_a = -∂_a τ / (2 k²).
        third = row_sum(flux.diagonal(dim1=1, dim2=2)).view(-1, 1, 1) / 3
        shear = flux - third * band.domain.identity(3)
        to_H = -4 * row_dot(shear[:, :, None], curvature.mean_inverse[:, None])
        self._terms = to_H.reshape(-1, 9, 1), band.signed_vectors[None], *fourier.terms, self.shares

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the (Φ, W_a, τ) that remove this residual."""
        exchanged = self._band.by_phase(residual_hat).flip(3).flatten(2)
        return _split_inverse.on_modes(residual_hat, exchanged, *self._terms)[0]


class LocalMetric(Prepared):
    """Corrects a Fourier inverse for the metric's variation, for the members whose `weight` is 1.

    After that inverse, L scales a short wave by g^ab k_a k_b / k². This scales it by the same form
    of the inverse metric, g_ab k^a k^b / k², so the product is 1 but for second order. It acts on
    the rows (member, size), by `share` where H is left to Φ, and costs about as much as L.
    """

    def __init__(
        self,
        curvature: Curvature,
        band: FourierBand,
        fourier: FourierInverse,
        share: Tensor,
        weight: Tensor,
    ) -> None:
        self._band, self._reciprocal = band, fourier.reciprocal
        raised = curvature.mean_inverse
        mirrored = torch.einsum("mac,cdm...,mdb->abm...", raised, unpack(curvature.g), raised)
        self._excess = mirrored - raised.permute(1, 2, 0)[..., None, None, None]
        shares = torch.nn.functional.pad(share, (0, 0, 0, 3), value=1.0)
        self._shares = shares.masked_fill(band.is_uniform, 0) * weight.view(-1, 1, 1)

    @repeated
    def __call__(self, vector: Tensor) -> Tensor:
        """Return the corrected rows."""
        band, domain = self._band, self._band.domain
        potential = band.synthesise(vector.view(len(vector), 4, -1) * self._reciprocal)
        gradient = domain.gradient(potential)
        flux = self._excess[:, 0, None] * gradient[0]
        for b in (1, 2):
            flux.addcmul_(self._excess[:, b, None], gradient[b])
        change = band.analyse(domain.divergence(flux.contiguous()))
        return vector - (change * self._shares).flatten(1)


class DiagonalInverse:
    """The paper's preconditioner: divides by the diagonal of the principal part on the grid."""

    def __init__(self, curvature: Curvature, band: FourierBand) -> None:
        self._band = band
        # The diagonal of -∂_a ∂_a is the mean of k_a² over the axis's modes.
        k_squared = band.wave_vectors.square().mean(1)
        along = torch.stack([curvature.local.inverse[SLOTS[a][a]] * k_squared[a] for a in AXES])
        laplacian = along.sum(0, keepdim=True)
        diagonal = torch.cat([8 * laplacian, -laplacian - along / 3])
        self._diagonal = diagonal if band.domain.varying else torch.ones_like(diagonal)

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        band = self._band
        residual = band.synthesise(residual_hat.masked_fill(band.is_uniform, 0))
        return band.analyse(residual / self._diagonal).masked_fill(band.is_uniform, 0)


PRECONDITIONERS = ("fourier", "diagonal")
