"""Domains whose x ends in walls: the slab, and the shell and the ball."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.numerics.domain.axes import Axis
from torch_offshell.numerics.domain.chebyshev import ChebyshevAxis
from torch_offshell.numerics.domain.derivatives import Derivatives, Term
from torch_offshell.numerics.domain.domain import Domain, along_axis
from torch_offshell.numerics.domain.space import Space
from torch_offshell.numerics.domain.spherical import SphericalDerivatives


class Slab(Domain):
    """Two walls, and periodic along them. Norms cover the interior nodes, by the quadrature."""

    def _axes(self) -> list[Axis]:
        self.x = ChebyshevAxis(self.shape[0], self.space, self.device)
        return [self.x, *super()._axes()[1:]]

    @cached_property
    def volumes(self) -> Tensor:
        """Each node's share of the coordinate volume, with the mean 1."""
        return along_axis(self.x.weights, 0)

    @cached_property
    def interior(self) -> Tensor:
        """1 at the interior nodes, and 0 on the walls."""
        mask = torch.zeros_like(self.x.nodes)
        mask[self.x.interior] = 1
        return along_axis(mask, 0)

    @cached_property
    def _norm_factors(self) -> Tensor:
        weights = along_axis(self.x.weights, 0) * self.interior
        return (weights / weights.mean()).sqrt()

    def mean(self, fields: Tensor) -> Tensor:
        """Return it by the quadrature."""
        return super().mean(fields * self.volumes)

    def counted(self, fields: Tensor) -> Tensor:
        """Return them times the root of the quadrature's weights, and without the walls."""
        return fields * self._norm_factors

    def sample(self, fields: Tensor) -> Tensor:
        """Leave out the nodes beside a wall. Its stiff terms damp a step's error there at once."""
        inner = fields[..., self.x.middle, :, :].flatten(-3)
        return inner[..., :: self._sample_spacing]

    def on_walls(self, fields: Tensor) -> Tensor:
        """Return a view of the walls' nodes, (..., wall, ny, nz)."""
        return fields[..., self.x.walls, :, :]

    @cached_property
    def wall_numbers(self) -> Tensor:
        """The sign of each wall's outward direction, its node's weight and its x.

        They are (3, 1, wall, ny, nz).
        """
        x = self.x
        numbers = torch.stack([x.nodes.new_tensor(x.signs), x.lengths[x.walls], x.nodes[x.walls]])
        return numbers.view(3, 1, -1, 1, 1).expand(-1, -1, -1, *self.shape[1:]).contiguous()

    @cached_property
    def wall_nodes(self) -> Domain:
        """The walls' nodes, each as a homogeneous space of its own."""
        return _Points((len(self.x.signs), *self.shape[1:]), self.box, self.device)


class Sphere(Slab):
    """Fields on the x axis, whose derivatives across it follow from spherical symmetry."""

    def _differentiator(self) -> Derivatives:
        self.odd_x = ChebyshevAxis(self.shape[0], self.space, self.device, parity=-1)
        return SphericalDerivatives(self.x, self.odd_x, self.native)

    @cached_property
    def volumes(self) -> Tensor:
        """They grow as r²."""
        weights = self.x.weights * self.x.nodes.square()
        return along_axis(weights / weights.mean(), 0)

    @cached_property
    def _centre(self) -> tuple[Tensor, Tensor]:
        """The row that gives a field's value at r = 0, and the least field that has the value 1."""
        centre = along_axis(self.x.interpolation(self.arange(0, 1))[0], 0)
        return centre, centre / self.volumes / (centre.square() / self.volumes).sum()

    def regular(self, tensors: Tensor) -> Tensor:
        """Return them with T_yy = T_zz, and in a ball with no anisotropy at the centre.

        That is the least change in the norm of the volume that keeps the trace.
        """
        xx, xy, xz, yy, yz, zz = tensors.unflatten(0, (-1, 6)).unbind(1)
        across = (yy + zz) / 2
        if self.kind == "ball":
            centre, least = self._centre
            third = ((xx - across) * centre).sum(-3, keepdim=True) / 3 * least
            xx, across = xx - 2 * third, across + third
        return torch.stack([xx, xy, xz, across, yz, across], dim=1).flatten(0, 1)

    @cached_property
    def _top_modes(self) -> list[Tensor]:
        top = self.arange(self.shape[0] // 2, self.shape[0])
        return [axis.analysis(top)[:, 0].T for axis in (self.x, self.odd_x)]

    def is_odd(self, field: Tensor) -> Tensor:
        """Whether a field's modes fall off faster as an odd function than as an even one."""
        lines = field.detach()[..., 0, 0]
        even, odd = (torch.linalg.vector_norm(lines @ top, dim=-1) for top in self._top_modes)
        return (odd < even)[..., None, None, None]

    def partial(self, field: Tensor, axis: int) -> Tensor:
        """Only the radius has a derivative."""
        if axis:
            return torch.zeros_like(field)
        odd = self.odd_x.derivative(field[..., 0, 0])[..., None, None]
        return torch.where(self.is_odd(field), odd, self.gradient(field, centred=True)[0])

    def at(self, field: Tensor, places: Sequence[Tensor]) -> Tensor:
        """Only the radius counts."""
        even, odd = (
            (field * axis.interpolation(places[0])[..., None, None]).sum(-3, keepdim=True)
            for axis in (self.x, self.odd_x)
        )
        return torch.where(self.is_odd(field), odd, even)


class _NoDerivatives(Derivatives):
    def sum_terms(self, terms: tuple[Term, ...], gradient: Tensor) -> Tensor:
        return gradient.new_zeros(1 + max(terms).result, *gradient.shape[-4:])


class _Points(Domain):
    def _differentiator(self) -> Derivatives:
        return _NoDerivatives([])

    def mean(self, fields: Tensor) -> Tensor:
        return fields


def domain_of(
    n: int | Sequence[int], space: Space, device: torch.device | str = "cpu", native: bool = False
) -> Domain:
    """Return the domain of a space, with so many nodes."""
    kinds = {"torus": Domain, "slab": Slab, "shell": Sphere, "ball": Sphere}
    return kinds[space.kind](n, space, device, native)
