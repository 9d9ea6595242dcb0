"""The change of variables u = P y, from the vector that GMRES works on to the unknowns (Φ, W_a)."""

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.band import Band
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.correction.preconditioners import DiagonalInverse, FourierInverse
from torch_offshell.relativity.correction.uniform import control_mean_hamiltonian

_WILD_PHI = 0.1
"""A uniform Φ beyond this, in units of the box, rescales the metric severalfold in a crossing."""


class UnknownsMap:
    """P, which inverts the mean-free modes approximately and borders the uniform ones.

    y is (member, 4, coefficient), and has the units of the system's rows. Those of M_a are scaled
    by sqrt(mean g^aa), so that all four have one dimension. Its first entry is the uniform s.

    If `regularised`, s is shared between uniform Φ and τ, and uniform W is left out.
    """

    def __init__(
        self, operator: LinearisedConstraints, band: Band, regularised: bool, preconditioner: str
    ) -> None:
        curvature, self._regularised = operator.curvature, regularised
        self.fourier = FourierInverse(curvature, band)
        self._inverse = (
            self.fourier if preconditioner == "fourier" else DiagonalInverse(curvature, band)
        )
        self.control = control_mean_hamiltonian(operator, band, self.fourier, regularised)
        scales = curvature.mean_inverse.diagonal(dim1=1, dim2=2).sqrt()
        self.row_scales = torch.nn.functional.pad(scales, (1, 0), value=1.0)[:, :, None]
        self._unit = curvature.lowest_k_squared

    def __call__(self, y: Tensor) -> Tensor:
        """Return the coefficients of u."""
        unscaled = y / self.row_scales
        unknowns_hat = self._inverse(unscaled).addcmul_(self.control.unknowns_hat, y[:, :1, :1])
        if not self._regularised:
            unknowns_hat[:, 1:, 0] = unscaled[:, 1:, 0] / -self._unit[:, None]
        return unknowns_hat

    def is_singular(self, s: Tensor) -> Tensor | None:
        """Say whether uniform Φ is too weak a handle for a solution's s, if it is used alone."""
        if self.control.singular is None:
            return None
        uniform_Phi = s * self.control.unknowns_hat[:, 0, 0]
        return self.control.singular | (uniform_Phi**2 > _WILD_PHI**2 * self._unit)
