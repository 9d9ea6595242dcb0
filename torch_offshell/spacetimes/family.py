"""A built-in spacetime with a value of each parameter for each member."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_offshell.errors import InputError, require_positive, unknown
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.space import Shape, Space, as_shape
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.spacetimes.spacetime import Spacetime

_USUAL_RADII = 32


def own_extent(spacetime: Spacetime, masses: Sequence[float]) -> tuple[float, float]:
    """Return a shell that begins inside the least horizon, and ends far outside the greatest."""
    assert spacetime.extent, "It has one."
    require_positive("mass", min(masses))
    return spacetime.extent[0] * min(masses), spacetime.extent[1] * max(masses)


def placed(
    spacetime: Spacetime,
    box: Any,
    space: str | None,
    extent: Any,
    stretch: float | None,
    direction: str | None,
) -> tuple[Space, str | None]:
    """Return the space and a wave's direction, with the spacetime's own where none is given.

    In a slab a wave goes through the walls.
    """
    kind = (space or spacetime.spaces[0]).lower()
    found = Space.of(spacetime.box if box is None else box, kind, extent, stretch)
    if kind not in spacetime.spaces:
        raise InputError(
            f"This data cannot fill a {kind}. It needs the space {' or '.join(spacetime.spaces)}."
        )
    return found, direction or ("x" if kind == "slab" and spacetime.directions else None)


def grid_shape(
    spacetime: Spacetime, n: int | Sequence[int] | None, direction: str | None, space: Space
) -> Shape:
    """Return the grid for `n`, or the spacetime's own, which follows a wave's direction."""
    if direction is not None and not spacetime.directions:
        raise InputError("Only the waves have a direction, and this data is none.")
    if direction not in (None, *spacetime.directions):
        raise unknown("direction", direction, spacetime.directions)
    own = spacetime.n
    if direction is not None:
        own = as_shape([max(own) if name in direction else 1 for name in "xyz"])
    if space.is_spherical:
        return space.shape(_USUAL_RADII if n is None else n)
    shape = space.shape(
        (own[0] if own[0] > 1 or not space.extent else _USUAL_RADII, *own[1:]) if n is None else n
    )
    if spacetime.is_exact and spacetime.varies:
        for name, needed, given in zip("xyz", own, shape, strict=True):
            if needed > 1 and given == 1:
                raise InputError(f"This data varies along {name}, but n has only one point there.")
    return shape


class Family:
    """`values` holds the spacetime's parameters, each (member,), and may hold others."""

    def __init__(
        self, spacetime: Spacetime, values: Mapping[str, Tensor], direction: str | None
    ) -> None:
        for name, (low, high) in spacetime.bounds.items():
            if not ((low < values[name]) & (values[name] < high)).all():
                raise InputError(f"{name} must lie strictly between {low:g} and {high:g}.")
        self._spacetime = spacetime
        self._values = {name: values[name].view(-1, 1, 1, 1) for name in spacetime.parameters}
        self._options = (
            {"direction": direction or spacetime.directions[0]} if spacetime.directions else {}
        )
        self._matter = Matter(potential=spacetime.potential, parameters=spacetime.parameters)
        self._layout = self._matter.slice_layout()

    def origin(self, matter: Matter, is_altered: bool) -> Origin:
        """Return the gauges, and the solution unless the matter or the fields were changed."""
        spacetime = self._spacetime
        holds = spacetime.is_exact and matter.is_like(self._matter) and not is_altered
        return Origin(
            spacetime.slicings,
            spacetime.shifts,
            self.state if holds else None,
            self.state if spacetime.is_static else None,
        )

    def state(self, domain: Domain, members: Tensor, times: Array) -> State:
        """Return the fields of these members at these times."""
        values = {name: value.to(domain.device)[members] for name, value in self._values.items()}
        g, K, alpha, beta, matter = self._spacetime.fields(domain, times, **values, **self._options)
        components = {"g": g, "K": K, "alpha": [alpha], "beta": beta}
        components |= {name: [value] for name, value in matter.items()}
        packed = domain.coordinates[0].new_zeros(self._layout.size, len(members), *domain.shape)
        for name, parts in components.items():
            for index, part in enumerate(parts, self._layout.span(name, name).start):
                if isinstance(part, Tensor) or part:
                    packed[index] = part
        return State(self._layout, packed)
