"""Approximate inverses of the linearised constraints, on coefficients (member, 4, coefficient).

Each returns a mean-free result and ignores the means, which `uniform.py` treats.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.numerics.spectral.grid import mean
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import AXES, SLOTS, unpack


class FourierInverse:
    """Inverts the principal part with each member's mean inverse metric.

    With k² = mean(g^ab) k_a k_b:  Φ = r_0 / (8 k²),  W_a = -(r_a - k_a k^b r_b / (4 k²)) / k².
    """

    def __init__(self, curvature: Curvature, band: Band) -> None:
        self._k = k = band.wave_vectors
        raised = torch.bmm(curvature.mean_inverse, k.expand(len(curvature.local.det), -1, -1))
        self.k_squared = (raised * k).sum(1, keepdim=True)
        self.reciprocal = self.k_squared.masked_fill(band.is_uniform, torch.inf).reciprocal()
        self.raised_over_k_squared = raised * self.reciprocal
        self._diagonal = self.reciprocal * to_device([1 / 8, -1, -1, -1], k)[:, None]

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        result = residual_hat * self._diagonal
        longitudinal = (self.raised_over_k_squared * residual_hat[:, 1:]).sum(1, keepdim=True)
        result[:, 1:].addcmul_(self._k, longitudinal * self.reciprocal, value=0.25)
        return result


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
        self._fourier, self._band = fourier, band
        means = mean(operator.curvature.local.momentum_flux)  # K^c_a - δ^c_a K
        flux = means.T.reshape(-1, 3, 3)
        third = flux.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1) / 3
        k = band.wave_vectors.expand(len(flux), -1, -1)
        along_k = torch.bmm(flux.mT, k) * fourier.raised_over_k_squared
        w = -2 * along_k.sum(1, keepdim=True)
        potential = mean(operator.potentials[0]).clamp_min(0).view(-1, 1, 1)
        v = torch.add(potential, fourier.k_squared, alpha=8)
        scaled_w = w * unit.view(-1, 1, 1)
        norm = torch.addcmul(v * v, w, scaled_w).masked_fill_(band.is_uniform, torch.inf)
        self.shares = torch.cat([v, scaled_w], dim=1) / norm
        # W adds -4 A^ab ∂_a W_b to H, and τ needs W_a = -∂_a τ / (2 k²).
        shear = torch.bmm(flux - third * band.grid.identity(3), operator.curvature.mean_inverse)
        self._to_H = torch.bmm(-4 * shear, band.signed_vectors.expand_as(k))
        self._to_W = band.signed_vectors * fourier.reciprocal

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the (Φ, W_a, τ) that remove this residual."""
        W = self._fourier(residual_hat)[:, 1:]
        rest = residual_hat[:, :1] + self._band.swap((self._to_H * W).sum(1, keepdim=True))
        Phi, tau = (self.shares * rest).chunk(2, dim=1)
        return torch.cat([Phi, W.addcmul(self._to_W, self._band.swap(tau), value=-0.5), tau], dim=1)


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
