"""The modes that are kept on a domain, and the filter onto them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.axes import Axis
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.separable import Separable
from torch_offshell.numerics.domain.walled import Sphere
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar

Multiplier = Callable[[Tensor], Tensor]

PAPER_FILTER = 2
"""The paper removes the two highest frequencies of each axis."""
_DAMPING_POWER = 16


@Kernel
def _at_the_corners(inverse: list[Scalar], corner: list[Scalar]) -> list[list[Scalar]]:
    """The greatest over the signs of k_y and k_z, by 2 max(p, q) = p + q + |p - q|."""
    xx, xy, xz, yy, yz, zz = (g * factor for g, factor in zip(inverse, corner, strict=True))
    alike, unlike = abs(xy + xz) + yz, abs(xy - xz) - yz
    return [[xx + yy + zz + 0.5 * (alike + unlike + abs(alike - unlike))]]


class Band:
    """The modes that remain when each periodic axis loses its `removed` highest frequencies."""

    def __init__(self, domain: Domain, removed: int) -> None:
        if removed < 0:
            raise InputError(f"filter must be zero or more, but it is {removed}.")
        self.domain, self.removed = domain, removed
        self.highest = [axis.highest_mode(removed) for axis in domain.axes]
        self.largest_wave_numbers = [
            axis.wave_number(mode) for axis, mode in zip(domain.axes, self.highest, strict=True)
        ]
        self.largest_squares = to_device(self.largest_wave_numbers, domain.coordinates[0]).square()

    def _multiplier(self, index: int, power: int, axis: Axis | None = None) -> Multiplier:
        """Return what multiplies each kept mode of an axis by (mode / the highest) to a power."""
        own, highest = axis or self.domain.axes[index], self.highest[index]
        factors = (own.arange(highest + 1) / max(highest, 1)) ** power
        if own.matrix is None:
            dim = index - 3
            return lambda field: own.multiplied(field.movedim(dim, -1), factors).movedim(-1, dim)
        matrix = own.multiplied(self.domain.identity(own.count), factors).T
        return Separable({index: matrix}, self.domain.shape, self.domain.native)

    @cached_property
    def _filters(self) -> list[Multiplier]:
        periodic = (i for i in self.domain.varying if not self.domain.axes[i].has_walls)
        return [self._multiplier(index, 0) for index in periodic]

    @cached_property
    def _dampings(self) -> list[Multiplier]:
        return [self._multiplier(index, _DAMPING_POWER) for index in self.domain.varying]

    @cached_property
    def _corner(self) -> Tensor:
        """The factors of the six g^ab in k², at the corner where every k_a is positive."""
        k, pairs = self.largest_wave_numbers, combinations_with_replacement(range(3), 2)
        factors = [k[a] * k[b] * (1 if a == b else 2) for a, b in pairs]
        return to_device(factors, self.largest_squares).view(6, 1, 1, 1, 1)

    def top_k_squared(self, inverse: Tensor) -> Tensor:
        """Return the largest g^ab k_a k_b within the band, at each point."""
        return _at_the_corners(inverse, self._corner)[0][0]

    def filter(self, field: Tensor) -> Tensor:
        """Return (..., nx, ny, nz) without the modes outside the band."""
        for each in self._filters:
            field = each(field)
        return field.contiguous()

    def cleaned(self, field: Tensor) -> Tensor:
        """Return the same, but with a constant kept exactly."""
        first = field[..., :1, :1] if self.domain.axes[0].has_walls else field[..., :1, :1, :1]
        return field - ((varying := field - first.detach()) - self.filter(varying))

    def roughness(self, field: Tensor, floor: Tensor) -> Tensor:
        """Return the share of a scalar's gradient, in modes, that lies in the band's outer third.

        Variation under `floor` times the field's mean counts as smooth.
        """
        squares = field.new_zeros(2, len(field))
        for index, factors, rows in self._slopes:
            power = (field.movedim(index - 3, -1) @ rows).square().flatten(1, 2).mean(1)
            squares = squares + torch.stack([power.sum(1), (power * (factors > 2 / 3)).sum(1)])
        whole, outer = squares.sqrt()
        return outer / (whole + floor * field.flatten(1).mean(1).abs())

    @cached_property
    def _slopes(self) -> list[tuple[int, Tensor, Tensor]]:
        found = []
        for index in self.domain.varying:
            axis, highest = self.domain.axes[index], self.highest[index]
            modes = axis.arange(highest + 1)
            factors = (modes / max(highest, 1)).repeat_interleave(2)
            found.append((index, factors, axis.analysis(modes).flatten(0, 1).T * factors))
        return found

    def edge(self, field: Tensor, is_odd: Tensor) -> Tensor:
        """Return Σ_a (mode / the highest kept)¹⁶ of a field, which vanishes spectrally if smooth.

        In a ball it matters whether a component `is_odd` along the radius.
        """
        kept = self.filter(variation(field))
        edge = sum((each(kept) for each in self._dampings), torch.zeros_like(kept))
        if isinstance(self.domain, Sphere):
            edge = torch.where(is_odd, self._odd_damping(field), edge)
        return edge

    @cached_property
    def _odd_damping(self) -> Multiplier:
        assert isinstance(self.domain, Sphere), "Only it has odd components."
        return self._multiplier(0, _DAMPING_POWER, self.domain.odd_x)
