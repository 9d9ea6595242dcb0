"""Approximate inverses of the linearised constraints, on coefficients (member, 4, coefficient).

Each returns a mean-free result and ignores the means, which `uniform.py` treats.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.fused import add_product, fused, short_product, short_sum
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import mean
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import AXES, SLOTS, unpack


@fused("m__", "_n")
def _principal_part(mean_inverse: Tensor, k: Tensor) -> list[Tensor]:
    """Return k², its reciprocal and k^a / k², of which the last two are zero at k = 0."""
    raised = short_product(mean_inverse, k, 3)
    k_squared = short_sum(raised * k, 1, 3)
    reciprocal = k_squared.masked_fill(k_squared == 0, torch.inf).reciprocal()
    return [k_squared, reciprocal, raised * reciprocal]


def _W(of_M: Tensor, k: Tensor, reciprocal: Tensor, raised_over_k_squared: Tensor) -> Tensor:
    longitudinal = short_sum(raised_over_k_squared * of_M, 1, 3)
    return add_product(of_M * -reciprocal, k, longitudinal * reciprocal, 0.25)


@fused("m_n", "_n", "m_n")
def _fourier_inverse(
    residual: Tensor, k: Tensor, reciprocal: Tensor, raised: Tensor
) -> list[Tensor]:
    Phi = residual[:, :1] * (reciprocal * (1 / 8))
    return [torch.cat([Phi, _W(residual[:, 1:], k, reciprocal, raised)], dim=1)]


class FourierInverse:
    """Inverts the principal part with each member's mean inverse metric.

    With k² = mean(g^ab) k_a k_b:  Φ = r_0 / (8 k²),  W_a = -(r_a - k_a k^b r_b / (4 k²)) / k².
    """

    def __init__(self, curvature: Curvature, band: Band) -> None:
        terms = _principal_part(curvature.mean_inverse, band.wave_vectors)
        self.k_squared, self.reciprocal, self.raised_over_k_squared = terms
        self.terms = band.wave_vectors, self.reciprocal, self.raised_over_k_squared

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        return _fourier_inverse(residual_hat, *self.terms)[0]


@fused("m__", "m__", "m__", "_n", "m_n")
def _shares(
    flux: Tensor, potential: Tensor, unit: Tensor, k: Tensor, k_squared: Tensor, raised: Tensor
) -> list[Tensor]:
    w = -2 * short_sum(short_product(flux.mT, k, 3) * raised, 1, 3)
    v = potential.clamp_min(0) + 8 * k_squared
    reciprocal = (v * v + unit * w * w).masked_fill(k_squared == 0, torch.inf).reciprocal()
    return [torch.cat([v * reciprocal, unit * w * reciprocal], dim=1)]


@fused("m__", "___n", "___n", "m___n")
def _split_inverse(
    to_H: Tensor,
    signed: Tensor,
    k: Tensor,
    residual: Tensor,
    reciprocal: Tensor,
    raised: Tensor,
    shares: Tensor,
) -> list[Tensor]:
    """The modes are (wave, cosine or sine, mode), and ∂_a is `signed` times a flip."""
    W = _W(residual[:, 1:], k, reciprocal, raised)
    along_k = short_sum(to_H[..., None, None, None] * signed, 2, 3).squeeze(2)
    unknowns = shares * (residual[:, :1] + short_sum(along_k * W, 1, 3).flip(3))
    Phi, tau = unknowns[:, :1], unknowns[:, 1:]
    return [torch.cat([Phi, W - 0.5 * signed * (reciprocal * tau.flip(3)), tau], dim=1)]


class SplitInverse:
    """Inverts L with the mean metric and curvature, sharing each mode of H between Φ and τ.

    Φ alone would divide by k², which an expansion drives to zero while the other terms stay. With
    v = 8 k² + ⟨V⟩ for Φ, w = 2 (K - K^ab k_a k_b / k²) for τ and the `unit` u, the least norm is

        Φ = r v / (v² + u w²)        τ = r u w / (v² + u w²)

    W takes back what τ does to M_a, which is why w depends on the direction of k.
    """

    def __init__(
        self, fourier: FourierInverse, operator: LinearisedConstraints, band: Band, unit: Tensor
    ) -> None:
        curvature, self._band = operator.curvature, band
        flux = mean(curvature.local.momentum_flux).T.reshape(-1, 3, 3)  # K^c_a - δ^c_a K
        numbers = mean(operator.potentials[0]).view(-1, 1, 1), unit.view(-1, 1, 1)
        spectra = band.wave_vectors, fourier.k_squared, fourier.raised_over_k_squared
        (self.shares,) = _shares(flux, *numbers, *spectra)
        # W adds -4 A^ab ∂_a W_b to H, and τ needs W_a = -∂_a τ / (2 k²).
        third = flux.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1) / 3
        self._to_H = -4 * torch.bmm(flux - third * band.grid.identity(3), curvature.mean_inverse)
        self._vectors = band.by_phase(band.signed_vectors), band.by_phase(band.wave_vectors)
        self._terms = [band.by_phase(term) for term in (*fourier.terms[1:], self.shares)]

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the (Φ, W_a, τ) that remove this residual."""
        residual = self._band.by_phase(residual_hat)
        return _split_inverse(self._to_H, *self._vectors, residual, *self._terms)[0].flatten(2)


class LocalMetric:
    """Corrects a Fourier inverse for the metric's variation, for the members whose `weight` is 1.

    After that inverse, L scales a short wave by g^ab k_a k_b / k². This scales it by the same form
    of the inverse metric, g_ab k^a k^b / k², so the product is 1 but for second order. It acts on
    the rows (member, size), by `share` where H is left to Φ, and costs about as much as L.
    """

    def __init__(
        self,
        curvature: Curvature,
        band: Band,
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

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the corrected rows."""
        band, grid = self._band, self._band.grid
        potential = band.synthesise(rows.view(len(rows), 4, -1) * self._reciprocal)
        gradient = grid.gradient(potential)
        flux = self._excess[:, 0, None] * gradient[0]
        for b in (1, 2):
            flux.addcmul_(self._excess[:, b, None], gradient[b])
        change = band.analyse(grid.add_divergence_(torch.zeros_like(potential), flux.contiguous()))
        return rows - (change * self._shares).flatten(1)


class DiagonalInverse:
    """The paper's preconditioner: divides by the diagonal of the principal part on the grid."""

    def __init__(self, curvature: Curvature, band: Band) -> None:
        self._band = band
        # The diagonal of -∂_a ∂_a is the mean of k_a² over the axis's modes.
        k_squared = band.wave_vectors.square().mean(1)
        along = torch.stack([curvature.local.inverse[SLOTS[a][a]] * k_squared[a] for a in AXES])
        laplacian = along.sum(0, keepdim=True)
        diagonal = torch.cat([8 * laplacian, -laplacian - along / 3])
        self._diagonal = diagonal if band.grid.axes else torch.ones_like(diagonal)

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        band = self._band
        residual = band.synthesise(residual_hat.masked_fill(band.is_uniform, 0))
        return band.analyse(residual / self._diagonal).masked_fill(band.is_uniform, 0)


PRECONDITIONERS = ("fourier", "diagonal")
