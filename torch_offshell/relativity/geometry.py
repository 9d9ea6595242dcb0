"""One slice of a batch, with what the equations, a law or a gauge may want to know about it."""

from functools import cached_property
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.grid import Grid, mean
from torch_offshell.relativity.curvature import (
    constraint_tangent_terms,
    geodesic_terms,
    local_terms,
    riemann_flux,
)
from torch_offshell.relativity.tensors import unpack


def _variation(fields: Tensor) -> Tensor:
    """Without its constant part the metric's derivative has far less round-off: none if flat."""
    return fields[:6] - fields[:6, :, :1, :1, :1].detach()


def _metric_derivatives(grid: Grid, metric: Tensor) -> tuple[Tensor, Tensor]:
    gradient = grid.gradient(metric)
    (flux,) = riemann_flux(gradient)
    return gradient, grid.differentiate_each(flux.unflatten(0, (3, 4)))


def geodesic_rates(grid: Grid, fields: Tensor) -> Tensor:
    """Return `Curvature(grid, fields).geodesic_rates`, and spend nothing on the other fields."""
    return geodesic_terms(fields, *_metric_derivatives(grid, _variation(fields)))[0]


class Curvature:
    """The derived fields of `fields`, which stacks g_ab and K_ab as (12, member, nx, ny, nz).

    Tensor indices come first, then the member, then the grid. `geodesic_rates` is York's
    ∂t (g, K) at unit lapse and zero shift.
    """

    def __init__(self, grid: Grid, fields: Tensor) -> None:
        self.grid = grid
        self.fields = fields
        self.inverse, self.Gamma, scalars, self.geodesic_rates, self._source, flux = local_terms(
            fields, *self._derivatives
        )
        self.det, self.trace_K, self.K_squared = scalars.unbind()
        self.momentum_flux = flux

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        return _metric_derivatives(self.grid, _variation(self.fields))

    @property
    def metric_gradient(self) -> Tensor:
        """∂_c g_ab, as (3, 6, member, nx, ny, nz)."""
        return self._derivatives[0]

    def release_derivatives(self) -> None:
        """Free the metric's 30 derivatives. They are computed again if anything needs them."""
        vars(self).pop("_derivatives", None)

    def _complete(self, source: Tensor, flux: Tensor) -> Tensor:
        self.grid.add_divergence(source[1:], flux.unflatten(0, (3, 3)))
        return source

    @cached_property
    def constraints(self) -> Tensor:
        """(H, M_x, M_y, M_z)."""
        return self._complete(self._source, self.momentum_flux)

    @cached_property
    def mean_inverse(self) -> Tensor:
        """The grid's mean of g^ab, as (member, 3, 3)."""
        return unpack(mean(self.inverse)).permute(2, 0, 1)

    @cached_property
    def lowest_k_squared(self) -> Tensor:
        """The k² of the longest wave that fits in the box: each member's unit of curvature."""
        axes = self.grid.axes or range(3)
        each = [self.mean_inverse[:, a, a] * (2 * torch.pi / self.grid.box[a]) ** 2 for a in axes]
        return torch.stack(each).amin(0)

    def constraint_tangent(self, change: Tensor) -> Tensor:
        """Return DC[change], the exact derivative of the discrete constraints along (δg, δK)."""
        here = self.fields, *self._derivatives
        along = change, *_metric_derivatives(self.grid, change[:6])
        return self._complete(*constraint_tangent_terms(*here, *along))


class Selection(NamedTuple):
    """The members that are stepped together: their indices in an ensemble of `total`."""

    indices: Tensor
    total: int


class Geometry:
    """What a law or a gauge function is told about the slice. Treat every tensor as read-only.

    Tensor indices come first, so `geometry.g[a, b]` is a scalar field, and a scalar field
    broadcasts against any tensor. Scalar fields are (member, nx, ny, nz). The members are those
    being stepped together, which may be any part of the ensemble: see `per_member`.
    """

    def __init__(
        self, curvature: Curvature, lapse_and_shift: Tensor | None, members: Selection, times: Array
    ) -> None:
        self._curvature = curvature
        self._lapse_and_shift = lapse_and_shift
        self._members = members
        self._times = times

    @property
    def g(self) -> Tensor:
        """The metric g_ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._curvature.fields[:6])

    @property
    def K(self) -> Tensor:
        """The extrinsic curvature K_ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._curvature.fields[6:])

    @property
    def inverse_metric(self) -> Tensor:
        """The inverse metric g^ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._curvature.inverse)

    @property
    def det_g(self) -> Tensor:
        """The determinant of the metric."""
        return self._curvature.det

    @property
    def trace_K(self) -> Tensor:
        """The trace g^ab K_ab."""
        return self._curvature.trace_K

    @property
    def alpha(self) -> Tensor:
        """The lapse."""
        if self._lapse_and_shift is None:
            return torch.ones_like(self.det_g)
        return self._lapse_and_shift[0]

    @property
    def beta(self) -> Tensor:
        """The shift β^a, (3, member, nx, ny, nz)."""
        if self._lapse_and_shift is None:
            return torch.zeros_like(self._curvature.fields[:3])
        return self._lapse_and_shift[1:]

    @property
    def t(self) -> Tensor:
        """Each member's time, (member, 1, 1, 1)."""
        return to_device(self._times, self.det_g).view(-1, 1, 1, 1)

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        """The coordinates x, y and z, each shaped to broadcast against a field."""
        return self._curvature.grid.coordinates

    def gradient(self, field: Tensor) -> Tensor:
        """Return the spectral partial derivatives ∂_a field, with the new index first."""
        return self._curvature.grid.gradient(field)

    def divergence(self, field: Tensor) -> Tensor:
        """Return ∂_a field[a], with partial derivatives."""
        return self._curvature.grid.add_divergence(field.new_zeros(field.shape[1:]), field)

    def per_member(self, values: ArrayLike | Tensor) -> Tensor:
        """Pick these members' entries from one value for each member of the whole ensemble.

        The result is (member, 1, 1, 1). A single value serves all members.
        """
        like = self.det_g
        tensor = values.to(like) if isinstance(values, Tensor) else to_device(values, like)
        if tensor.numel() == 1:
            return tensor.reshape(1, 1, 1, 1)
        if tensor.numel() != self._members.total:
            raise InputError(
                f"A law or gauge needs one value, or a value for each member: there are "
                f"{self._members.total} members, but {tensor.numel()} values."
            )
        return tensor.flatten()[self._members.indices].view(-1, 1, 1, 1)
