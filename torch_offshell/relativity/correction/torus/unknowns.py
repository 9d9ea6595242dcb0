"""The change of variables u = P y, from the vector that GMRES works on to the unknowns.

y is (member, 4, coefficient), and has the units of the system's rows. Those of M_a are scaled so
that all four have one dimension. Its first entry is s, which moves the mean of H by about as much.
"""

from abc import ABC, abstractmethod
from functools import cache

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.domain.domain import mean
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.kernels.replay import Prepared, repeated
from torch_offshell.numerics.solvers.gmres import LinearMap
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.correction.solver import Options
from torch_offshell.relativity.correction.torus import uniform
from torch_offshell.relativity.correction.torus.preconditioners import (
    DiagonalInverse,
    FourierInverse,
    LocalMetric,
    SplitInverse,
)

_VARYING = 0.05
"""The variance of g^ab past which the mean metric is too poor a guide."""

_WILD_PHI = 0.1
"""A uniform Φ beyond this, in units of the box, rescales the metric severalfold in a crossing."""


class UnknownsMap(Prepared, ABC):
    """P, which inverts the mean-free modes approximately and borders the uniform ones.

    Attributes:
        row_scales: The factors from the constraints to the rows, (member, 4, 1).
        slack: The share of the mean of H that is left alone, from 0 to 1.
        solves_mean_momentum: Whether uniform W is among the unknowns.
        has_uncertainty: Whether a sensitivity counts only as far as it exceeds its uncertainty.
    """

    solves_mean_momentum: bool
    has_uncertainty = False
    slack: Tensor
    _inverse: LinearMap
    _uniform_hat: Tensor

    def __init__(
        self, operator: LinearisedConstraints, band: FourierBand, stretch: Tensor | float
    ) -> None:
        self.fourier = FourierInverse(operator.curvature, band)
        scales = operator.curvature.mean_inverse.diagonal(dim1=1, dim2=2).sqrt() * stretch
        self.row_scales = torch.nn.functional.pad(scales, (1, 0), value=1.0)[:, :, None]

    def __call__(self, y: Tensor) -> Tensor:
        """Return the coefficients of u."""
        return self._inverse(y / self.row_scales).addcmul_(self._uniform_hat, y[:, :1, :1])

    @abstractmethod
    def border_(self, result_hat: Tensor, y: Tensor) -> None:
        """Add to L u the small terms that keep the uniform rows from being empty."""

    def second_level(self) -> LinearMap | None:
        """Return a preconditioner of L P for one solve, which changes no solution."""
        return None

    def is_singular(self, s: Tensor) -> Tensor | None:
        """Say whether a solution with this s cannot be trusted, where that can happen."""
        return None


class PaperUnknowns(UnknownsMap):
    """The paper's (Φ, W_a), uniform modes included."""

    solves_mean_momentum = True

    def __init__(
        self, operator: LinearisedConstraints, band: FourierBand, preconditioner: str
    ) -> None:
        super().__init__(operator, band, 1.0)
        curvature, is_fourier = operator.curvature, preconditioner == "fourier"
        self._inverse = self.fourier if is_fourier else DiagonalInverse(curvature, band)
        column_hat = band.analyse(operator.factors)
        response_hat = self.fourier(column_hat)
        sensitivity = uniform.sensitivity_to_Phi(operator, column_hat, response_hat)
        Phi = 1 / torch.where(sensitivity.value == 0, 1, sensitivity.value)
        self._uniform_hat = response_hat * -Phi.view(-1, 1, 1)
        self._uniform_hat[:, 0, 0] = Phi
        self._insensitive = uniform.is_insensitive(curvature, sensitivity)
        self._unit, self.slack = operator.stage.lowest_k_squared, torch.zeros_like(Phi)

    def __call__(self, y: Tensor) -> Tensor:
        """Return the coefficients of u."""
        unknowns_hat = super().__call__(y)
        unknowns_hat[:, 1:, 0] = y[:, 1:, 0] / self.row_scales[:, 1:, 0] / -self._unit[:, None]
        return unknowns_hat

    def border_(self, result_hat: Tensor, y: Tensor) -> None:
        """Along a Killing vector the row of a mean of M_a would be empty."""
        scales = self.row_scales[:, 1:]
        result_hat[:, 1:, :1].addcdiv_(y[:, 1:, :1], scales, value=uniform.MOMENTUM_FADE)

    def is_singular(self, s: Tensor) -> Tensor:
        """Say whether uniform Φ is too weak a handle for this s."""
        Phi = s * self._uniform_hat[:, 0, 0]
        return self._insensitive | (Phi**2 > _WILD_PHI**2 * self._unit)


class SharedUnknowns(UnknownsMap):
    """(Φ, W_a, τ), with H shared between Φ and τ, and uniform W left out.

    The unit of curvature is ⟨K⟩² + k0². Unless every mode is shared, only the mean is, and the
    unit is k0². The diagonal preconditioner can do no more than that.
    """

    solves_mean_momentum = False

    def __init__(
        self, operator: LinearisedConstraints, band: FourierBand, options: Options
    ) -> None:
        curvature, is_fourier = operator.curvature, options.preconditioner == "fourier"
        every_mode = options.shares_every_mode
        self.has_uncertainty, self._curvature, self._band = every_mode, curvature, band
        self._split: SplitInverse | None = None
        unit = lowest = operator.stage.lowest_k_squared
        if every_mode:
            unit = lowest + mean(curvature.local.trace_K).square()
        # A change of K_ab does k0 times as much to M_a, and K times as much to H.
        super().__init__(operator, band, (unit / lowest).sqrt()[:, None])
        estimate: LinearMap
        if every_mode and is_fourier:
            self._split = split = SplitInverse(self.fourier, operator, band, unit)
            self._inverse = estimate = split
            shares = split.shares
        else:
            estimate = _without_tau(self.fourier)
            self._inverse = (
                estimate if is_fourier else _without_tau(DiagonalInverse(curvature, band))
            )
            shares = torch.nn.functional.pad(self.fourier.reciprocal / 8, (0, 0, 0, 1))
        self._uniform_hat, self.slack = uniform.share_mean_hamiltonian(
            operator, band, estimate, shares, unit, is_tau_uncertain=every_mode
        )

    def second_level(self) -> LinearMap | None:
        """Return `LocalMetric` for the members that need it. It is built if GMRES iterates."""
        if self._split is None:
            return None

        @cache
        def built() -> LinearMap:
            if not (to_host(self._curvature.metric_variance) > _VARYING).any():
                return lambda rows: rows
            return self._local_metric()

        return lambda rows: built()(rows)

    @repeated
    def _local_metric(self) -> LinearMap:
        assert self._split, "Only that is corrected."
        share = 8 * self.fourier.k_squared * self._split.shares[:, :1]
        needed = self._curvature.metric_variance > _VARYING
        return LocalMetric(self._curvature, self._band, self.fourier, share, needed)

    def border_(self, result_hat: Tensor, y: Tensor) -> None:
        """The slack stands in for the share of the mean of H that is not met."""
        result_hat[:, 0, 0].addcmul_(self.slack, y[:, 0, 0])


def _without_tau(inverse: LinearMap) -> LinearMap:
    return lambda residual_hat: torch.nn.functional.pad(inverse(residual_hat), (0, 0, 0, 1))
