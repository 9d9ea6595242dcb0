"""The modes that are kept on a domain, and the filter onto them."""

from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.walled import Sphere

PAPER_FILTER = 2
"""The paper removes the two highest frequencies of each axis."""
_DAMPING_POWER = 16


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

    def _multiplier(self, index: int, factors: Tensor) -> Tensor:
        axis = self.domain.axes[index]
        return axis.multiplied(self.domain.identity(axis.count), factors)

    def _along(self, index: int, factors: Tensor, matrix: Tensor | None, field: Tensor) -> Tensor:
        lines = field.movedim(index - 3, -1)
        result = (
            self.domain.axes[index].multiplied(lines, factors) if matrix is None else lines @ matrix
        )
        return result.movedim(-1, index - 3)

    def _multipliers(self, power: int, axes: list[int]) -> list[tuple[int, Tensor, Tensor | None]]:
        """Return (mode / the highest) to a power for each of these axes, and that as a matrix."""
        found = []
        for index in axes:
            axis, highest = self.domain.axes[index], self.highest[index]
            factors = (axis.arange(highest + 1) / max(highest, 1)) ** power
            found.append(
                (index, factors, None if axis.matrix is None else self._multiplier(index, factors))
            )
        return found

    @cached_property
    def _filters(self) -> list[tuple[int, Tensor, Tensor | None]]:
        return self._multipliers(
            0, [i for i in self.domain.varying if not self.domain.axes[i].has_walls]
        )

    @cached_property
    def _dampings(self) -> list[tuple[int, Tensor, Tensor | None]]:
        return self._multipliers(_DAMPING_POWER, self.domain.varying)

    def filter(self, field: Tensor) -> Tensor:
        """Return (..., nx, ny, nz) without the modes outside the band."""
        for each in self._filters:
            field = self._along(*each, field)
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
        edge = sum((self._along(*each, kept) for each in self._dampings), torch.zeros_like(kept))
        if isinstance(self.domain, Sphere):
            edge = torch.where(
                is_odd, self._along(0, self._dampings[0][1], self._odd_damping, field), edge
            )
        return edge

    @cached_property
    def _odd_damping(self) -> Tensor:
        assert isinstance(self.domain, Sphere), "Only it has odd components."
        return self.domain.odd_x.multiplied(
            self.domain.identity(self.domain.shape[0]), self._dampings[0][1]
        )
