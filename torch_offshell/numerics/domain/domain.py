"""Space as three axes, with its derivatives and its means."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from torch_offshell.numerics.domain.axes import DENSE_LIMIT, Axis, FourierAxis
from torch_offshell.numerics.domain.derivatives import Derivatives, Term
from torch_offshell.numerics.domain.native import lines
from torch_offshell.numerics.domain.native.derivatives import NativeDerivatives
from torch_offshell.numerics.domain.space import Space
from torch_offshell.numerics.kernels.sums import length, row_mean, sum_of_squares

SPACE = (-3, -2, -1)
"""The grid's dimensions of any field."""

_SAMPLES = 512


def along_axis(values: Tensor, axis: int) -> Tensor:
    """Shape a vector so that it broadcasts along one of the three last dimensions."""
    return values.reshape([-1 if other == axis else 1 for other in range(3)])


class Domain:
    """Three axes, on which fields have the shape (..., nx, ny, nz). This one is a torus.

    If `native`, transforms along lines use compiled code wherever it can serve.

    Attributes:
        varying: The numbers of the axes that have more than one node.
    """

    def __init__(
        self,
        n: int | Sequence[int],
        space: Space | float | Sequence[float] = 2 * math.pi,
        device: torch.device | str = "cpu",
        native: bool = False,
    ) -> None:
        self.space = space if isinstance(space, Space) else Space.of(space)
        self.kind, self.box = self.space.kind, self.space.box
        self.shape, self.device = self.space.shape(n), torch.device(device)
        self.axes = self._axes()
        self.points = math.prod(self.shape)
        self.varying = [axis for axis in range(3) if self.shape[axis] > 1]
        self.coordinates = tuple(along_axis(axis.nodes, i) for i, axis in enumerate(self.axes))
        is_dense = bool(self.varying) and max(self.shape) <= DENSE_LIMIT
        self.native = native and is_dense and self.device.type == "cpu" and lines.is_available()
        self._derivatives = self._differentiator()

    def _differentiator(self) -> Derivatives:
        return (NativeDerivatives if self.native else Derivatives)(self.axes)

    def _axes(self) -> list[Axis]:
        axis = cache(FourierAxis)  # They are often alike.
        return [axis(n, side, self.device) for n, side in zip(self.shape, self.box, strict=True)]

    def arange(self, start: int, stop: int) -> Tensor:
        """Return start, ..., stop - 1 in float64 on the device."""
        return torch.arange(start, stop, dtype=torch.float64, device=self.device)

    def identity(self, size: int) -> Tensor:
        """Return a unit matrix in float64 on the device."""
        return torch.eye(size, dtype=torch.float64, device=self.device)

    def mean(self, fields: Tensor) -> Tensor:
        """Return the mean over the coordinate volume, as (..., 1, 1, 1)."""
        return mean(fields).view(*fields.shape[:-3], 1, 1, 1)

    def counted(self, fields: Tensor) -> Tensor:
        """Return the fields as their norms count them: the plain norm of this is theirs."""
        return fields

    def regular(self, tensors: Tensor) -> Tensor:
        """Return some symmetric tensors, (6 times their number, ...), as the symmetry allows."""
        return tensors

    def partial(self, field: Tensor, axis: int) -> Tensor:
        """Return one derivative of a field of which it is not known what it is a component of."""
        return self.gradient(field, centred=True)[axis]

    def at(self, field: Tensor, places: Sequence[Tensor]) -> Tensor:
        """Return the interpolant of (..., member, nx, ny, nz) at (x, y, z), each (member or 1,)."""
        for index in self.varying:
            axis, place = self.axes[index], places[index]
            rows = axis.interpolation(place).view(len(place), *along_axis(axis.nodes, index).shape)
            field = (field * rows).sum(index - 3, keepdim=True)
        return field

    def sample(self, fields: Tensor) -> Tensor:
        """Return a view (..., point) of up to 512 points, which are spread over every axis."""
        return fields.flatten(-3)[..., :: self._sample_spacing]

    @cached_property
    def _sample_spacing(self) -> int:
        spacings = itertools.count(-(-self.points // _SAMPLES))
        return next(spacing for spacing in spacings if math.gcd(spacing, self.points) == 1)

    def gradient(self, field: Tensor, centred: bool = False) -> Tensor:
        """Return ∂_a field, with the new index first. If `centred`, that of its `variation`."""
        return self._derivatives.gradient(field, centred)

    def add_divergence_(self, target: Tensor, flux: Tensor) -> Tensor:
        """Add ∂_a flux[a] to the contiguous `target` in place, and return it."""
        return self._derivatives.add_divergence_(target, flux)

    def divergence(self, flux: Tensor) -> Tensor:
        """Return ∂_a flux[a]."""
        return self.add_divergence_(flux.new_zeros(flux.shape[1:]), flux)

    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        """Return sums of the derivatives of a gradient's components, as the terms ask."""
        return self._derivatives.sum_terms(terms, gradient)


def l2_norm(fields: Tensor) -> Tensor:
    """Return sqrt(Σ f² / points) for each member of (component, member, nx, ny, nz)."""
    return length(length(fields.flatten(2)).T) / math.sqrt(math.prod(fields.shape[2:]))


def mean(fields: Tensor) -> Tensor:
    """Average over the grid."""
    return row_mean(fields.flatten(-3))


def mean_square(fields: Tensor) -> Tensor:
    """Average the square over the grid, in one pass."""
    flat = fields.flatten(-3)
    return sum_of_squares(flat) / flat.shape[-1]


def safe_root(square: Tensor) -> Tensor:
    """Return the square root, with a finite derivative at zero."""
    return torch.where(square == 0, 1, square).sqrt() * (square != 0)


def l_infinity(fields: Tensor) -> Tensor:
    """Return each member's largest magnitude in (component, member, nx, ny, nz)."""
    return fields.abs().amax((0, *SPACE))
