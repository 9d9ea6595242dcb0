"""The connection and the curvature of a batch's slices, which know nothing of matter or gauge."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import Domain, mean, mean_square
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.sums import row_sum
from torch_offshell.relativity.riemann import (
    SECOND_DERIVATIVES,
    constraint_terms,
    curvature_and_shear,
    geodesic_terms,
    local_terms,
    reduced_terms,
)
from torch_offshell.relativity.tensors import Components, unpack


@Kernel
def _root(values: Components) -> list[Components]:
    return [[values[0].sqrt()]]


def _metric_derivatives(domain: Domain, metric: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    gradient = domain.gradient(metric, centred)
    return gradient, domain.sum_terms(SECOND_DERIVATIVES, gradient)


class Local(NamedTuple):
    """The pointwise results: g^ab, Γ^c_ab, det g, K, K_ab K^ab, and the parts of the equations."""

    inverse: Tensor
    Gamma: Tensor
    det: Tensor
    trace_K: Tensor
    K_squared: Tensor
    geodesic_rates: Tensor
    constraint_source: Tensor
    momentum_flux: Tensor


class Reduced(NamedTuple):
    """The part of `Local` that leaves out the connection and the constraints."""

    inverse: Tensor
    det: Tensor
    trace_K: Tensor
    geodesic_rates: Tensor


class Curvature:
    """What follows from `fields`, which stacks g_ab and K_ab as (12, member, nx, ny, nz).

    Tensor indices come first, then the member, then the grid. Nothing is computed until it is used.
    """

    def __init__(self, domain: Domain, fields: Tensor) -> None:
        self.domain, self.fields = domain, fields
        self.g, self.K = fields.chunk(2)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        return _metric_derivatives(self.domain, self.g, centred=True)

    @cached_property
    def local(self) -> Local:
        """All the pointwise results, from one pass."""
        inverse, Gamma, scalars, *rest = local_terms(self.fields, *self._derivatives)
        return Local(inverse, Gamma, *scalars.unbind(), *rest)

    @cached_property
    def reduced(self) -> Reduced | Local:
        """The pointwise results at a third of the cost, unless `local` is at hand."""
        if "local" in vars(self):
            return self.local
        inverse, scalars, rates = reduced_terms(self.fields, *self._derivatives)
        return Reduced(inverse, scalars[0], scalars[1], rates)

    def geodesic_rates(self) -> Tensor:
        """Return York's ∂t (g, K) in vacuum, at unit lapse and zero shift.

        If nothing else has been asked for, nothing else is computed.
        """
        if "local" in vars(self):
            return self.local.geodesic_rates
        return geodesic_terms(self.fields, *self._derivatives)[0]

    @property
    def metric_gradient(self) -> Tensor:
        """∂_c g_ab, as (3, 6, member, nx, ny, nz)."""
        return self._derivatives[0]

    @cached_property
    def K_gradient(self) -> Tensor:
        """∂_c K_ab."""
        return self.domain.gradient(self.K)

    def release_derivatives(self) -> None:
        """Free the metric's derivatives. They are computed again if anything needs them."""
        vars(self).pop("_derivatives", None)

    def _complete_(self, source: Tensor, flux: Tensor) -> Tensor:
        self.domain.add_divergence_(source[1:], flux.unflatten(0, (3, 3)))
        return source

    @cached_property
    def constraints(self) -> Tensor:
        """(H, M_x, M_y, M_z) without the matter's terms."""
        source = self.local.constraint_source  # Nothing else reads it.
        source = source.clone() if source.requires_grad else source
        return self._complete_(source, self.local.momentum_flux)

    @cached_property
    def volume_element(self) -> Tensor:
        """sqrt(det g)."""
        return _root(self.local.det)[0][0]

    @cached_property
    def volume_weights(self) -> Tensor:
        """sqrt(det g) over its mean."""
        return self.volume_element / mean(self.volume_element).view(-1, 1, 1, 1)

    @cached_property
    def mean_inverse(self) -> Tensor:
        """The grid's mean of g^ab, as (member, 3, 3)."""
        return unpack(mean(self.local.inverse)).permute(2, 0, 1)

    @cached_property
    def metric_variance(self) -> Tensor:
        """Σ_ab var(g^ab) / (mean g^aa mean g^bb), which no rescaling of an axis changes."""
        squares = unpack(mean_square(self.local.inverse)).permute(2, 0, 1)
        diagonal = self.mean_inverse.diagonal(dim1=1, dim2=2)
        variance = torch.addcmul(squares, self.mean_inverse, self.mean_inverse, value=-1)
        return row_sum((variance / diagonal[:, :, None] / diagonal[:, None, :]).flatten(1))

    @cached_property
    def ricci(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """R_ab, R, the trace-free part A_ab of K_ab, and A_ab A^ab."""
        ricci, shear, scalars = curvature_and_shear(self.fields, *self._derivatives)
        return ricci, scalars[0], shear, scalars[1]

    def constraint_tangent(self, change: Tensor) -> Tensor:
        """Return the exact derivative of the discrete `constraints` along (δg, δK)."""
        here = self.fields, *self._derivatives
        along = change, *_metric_derivatives(self.domain, change.chunk(2)[0], centred=False)
        return self._complete_(*constraint_terms.tangent(*map(Dual, here, along)))
