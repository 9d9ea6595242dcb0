"""Approximate inverses of the linearised constraints, on coefficients (member, 4, coefficient).

Each returns a mean-free result and ignores the means, which `uniform.py` treats.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.tensors import AXES, SLOTS


class FourierInverse:
    """Inverts the principal part with each member's mean inverse metric.

    With k² = mean(g^ab) k_a k_b:  Φ = r_0 / (8 k²),  W_a = -(r_a - k_a k^b r_b / (4 k²)) / k².
    """

    def __init__(self, curvature: Curvature, band: Band) -> None:
        self._k = k = band.wave_vectors
        raised = torch.bmm(curvature.mean_inverse, k.expand(len(curvature.local.det), -1, -1))
        k_squared = (raised * k).sum(1, keepdim=True).masked_fill_(band.is_uniform, torch.inf)
        self.reciprocal = k_squared.reciprocal()
        self.raised_over_k_squared = raised * self.reciprocal
        self._diagonal = self.reciprocal * to_device([1 / 8, -1, -1, -1], k)[:, None]

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        result = residual_hat * self._diagonal
        longitudinal = (self.raised_over_k_squared * residual_hat[:, 1:]).sum(1, keepdim=True)
        result[:, 1:].addcmul_(self._k, longitudinal * self.reciprocal, value=0.25)
        return result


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
