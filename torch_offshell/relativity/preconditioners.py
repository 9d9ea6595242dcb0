"""Approximate inverses of the linearised constraints, on coefficients (member, 4, coefficient).

Each returns a mean-free result and ignores the means, which `uniform.py` treats.
"""

import torch
from torch import Tensor

from torch_offshell.numerics.band import Band
from torch_offshell.relativity.geometry import Curvature
from torch_offshell.relativity.tensors import AXES, SLOTS


class FourierInverse:
    """Inverts the principal part with each member's mean inverse metric.

    With k² = mean(g^ab) k_a k_b:  Φ = r_0 / (8 k²),  W_a = -(r_a - k_a k^b r_b / (4 k²)) / k².
    """

    def __init__(self, curvature: Curvature, band: Band) -> None:
        self._k = k = band.wave_vectors
        raised = torch.bmm(curvature.mean_inverse, k.expand(len(curvature.det), -1, -1))
        k_squared = (raised * k).sum(1, keepdim=True)
        k_squared[:, :, :2] = torch.inf  # The mean, real and imaginary.
        self.reciprocal = k_squared.reciprocal()
        self.raised_over_k_squared = raised * self.reciprocal

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        result = residual_hat * self.reciprocal
        longitudinal = (self.raised_over_k_squared * result[:, 1:]).sum(1, keepdim=True)
        vector = torch.addcmul(result[:, 1:], self._k, longitudinal, value=-0.25)
        return torch.cat([result[:, :1] / 8, vector.neg_()], dim=1)


class DiagonalInverse:
    """The paper's preconditioner: divides by the diagonal of the principal part on the grid."""

    def __init__(self, curvature: Curvature, band: Band) -> None:
        self._band = band
        # The diagonal of -∂_a ∂_a is the mean of k_a² over the axis's modes.
        k_squared = band.wave_vectors.square().mean(1)
        along = torch.stack([curvature.inverse[SLOTS[a][a]] * k_squared[a] for a in AXES], dim=1)
        laplacian = along.sum(1, keepdim=True)
        diagonal = torch.cat([8 * laplacian, -laplacian - along / 3], dim=1)
        self._diagonal = diagonal if band.grid.axes else torch.ones_like(diagonal)

    def __call__(self, residual_hat: Tensor) -> Tensor:
        """Return the unknowns that remove this residual."""
        residual = self._band.synthesise(_mean_free(residual_hat))
        return _mean_free(self._band.analyse(residual / self._diagonal))


def _mean_free(field_hat: Tensor) -> Tensor:
    return torch.nn.functional.pad(field_hat[:, :, 2:], (2, 0))


PRECONDITIONERS = ("fourier", "diagonal")
