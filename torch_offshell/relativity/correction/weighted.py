"""The elliptic solver of a torus with `log_metric`, in which everything is weighted to a like size.

The rows are α² (H, g^(-1/2) M), and the unknowns are Φ and g^(-1/2) W. Both keep to the inner two
thirds of the band. The mean of M_a is left alone.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import mean
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.relativity.correction.extended import ExtendedConstraints
from torch_offshell.relativity.correction.solver import (
    ELLIPTIC_SOLVERS,
    Corrected,
    EllipticSolver,
    Options,
)
from torch_offshell.relativity.logarithm import LogCurvature
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack

_LEAST_RESPONSE = 0.01
"""In units of k0². The mean of H does not respond to Φ in flat space."""


@lru_cache(maxsize=16)
def _masks(band: Band) -> Tensor:
    assert isinstance(band, FourierBand), "The space is a torus."
    with torch.inference_mode(False):
        is_inner = (band.wave_vectors.square() <= 4 / 9 * band.largest_squares[:, None]).all(0)
        of_H = is_inner & (~band.is_uniform | (band.mean_mode.flatten() > 0))
        return torch.stack([of_H, *[is_inner & ~band.is_uniform] * 3]).double()


class WeightedSolver(EllipticSolver):
    """P divides each mode by k² = ⟨α² g^ab⟩ k_a k_b."""

    def __init__(self, stage: Stage, options: Options) -> None:
        band, curvature, self._weight = stage.system.band, stage.curvature, stage.alpha.square()
        assert isinstance(band, FourierBand) and isinstance(curvature, LogCurvature), (
            "It is asked for."
        )
        self._band, self._operator, local = band, ExtendedConstraints(stage), curvature.local
        self._root, self._inverse_root = (
            unpack(curvature.frame.mapped(f)) for f in (torch.sqrt, torch.rsqrt)
        )
        k, inverse = band.wave_vectors, unpack(mean(self._weight * local.inverse))
        k_squared = (inverse[..., None] * (k * k[:, None])[:, :, None]).sum((0, 1))
        self._least = _LEAST_RESPONSE * (stage.lowest_k_squared * mean(self._weight))[:, None]
        of_Phi = 8 * (k_squared + mean(self._weight * local.K_squared)[:, None]) + self._least
        self._factors = _masks(band) / torch.stack([of_Phi, *[-k_squared - self._least] * 3], dim=1)
        self.row_scales = self._least.new_ones(stage.count, 4, 1)

    def restricted(self, source: Tensor) -> Tensor:
        """Return its weighted modes."""
        rows = torch.cat([source[:1], (self._inverse_root * source[1:]).sum(1)])
        return self._band.analyse(self._weight * rows) * _masks(self._band)

    def length(self, restricted: Tensor) -> Tensor:
        """Return their r.m.s."""
        return torch.linalg.vector_norm(restricted.flatten(1), dim=1)

    def solve(
        self,
        old_rates: Tensor | None,
        restricted: Tensor,
        gmres: Solver,
        guess: Guess | None = None,
        is_repeat: bool = False,
    ) -> Corrected:
        """Return the rates with the terms added."""
        solution = gmres(lambda y: self._response(y)[0], restricted.flatten(1), guess)
        rates = self._operator.correct(old_rates, *self._response(solution.x)[1:])
        return Corrected(rates, SolveReport.of(solution), torch.zeros_like(solution.x[:, 0]))

    @repeated
    def _response(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        modes = y.view_as(self._factors) * self._factors
        own = self._band.synthesise(modes)
        result, flux = self._operator.apply(
            unknowns := torch.cat([own[:1], (self._root * own[1:]).sum(1)])
        )
        uniform = modes * self._band.mean_mode * self._least[:, None]
        return (self.restricted(result) + uniform).flatten(1), unknowns, flux


ELLIPTIC_SOLVERS.add("log_metric", WeightedSolver)
