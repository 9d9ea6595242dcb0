"""The built-in spacetimes by name, and how an ensemble is made of one."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.numerics.device import Array, choose_device
from torch_offshell.numerics.grid import Grid, Shape, as_shape
from torch_offshell.numerics.memory import require_memory
from torch_offshell.relativity.laws import Values, as_values
from torch_offshell.relativity.slices import Origin, Slice, state_fields
from torch_offshell.spacetimes.gauge_wave import GAUGE_WAVE
from torch_offshell.spacetimes.gowdy import GOWDY_COLLAPSING, GOWDY_EXPANDING
from torch_offshell.spacetimes.kasner import KASNER
from torch_offshell.spacetimes.linear_wave import LINEAR_WAVE
from torch_offshell.spacetimes.noise import add_noise
from torch_offshell.spacetimes.paper import PAPER
from torch_offshell.spacetimes.plane_wave import DIRECTIONS
from torch_offshell.spacetimes.robust_stability import ROBUST_STABILITY
from torch_offshell.spacetimes.shifted_gauge_wave import SHIFTED_GAUGE_WAVE
from torch_offshell.spacetimes.spacetime import Spacetime

_BYTES_PER_POINT = 500

SPACETIMES = {
    "paper": PAPER,
    "gauge-wave": GAUGE_WAVE,
    "shifted-gauge-wave": SHIFTED_GAUGE_WAVE,
    "linear-wave": LINEAR_WAVE,
    "robust-stability": ROBUST_STABILITY,
    "gowdy-expanding": GOWDY_EXPANDING,
    "gowdy-collapsing": GOWDY_COLLAPSING,
    "kasner": KASNER,
}


def grid_shape(spacetime: Spacetime, n: int | Sequence[int] | None, direction: str | None) -> Shape:
    """Return the grid for `n`, or the spacetime's own, which follows a wave's direction."""
    if direction is not None and not spacetime.has_direction:
        raise InputError("Only the gauge waves and the linear wave have a direction.")
    if direction not in (None, *DIRECTIONS):
        raise unknown("direction", direction, DIRECTIONS)
    own = spacetime.n
    if direction is not None:
        own = as_shape([own[0] if name in direction else 1 for name in "xyz"])
    shape = own if n is None else as_shape(n)
    if spacetime.is_exact and not spacetime.noise:
        for name, needed, given in zip("xyz", own, shape, strict=True):
            if needed > 1 and given == 1:
                raise InputError(f"This data varies along {name}, but n has only one point there.")
    return shape


class Family:
    """A spacetime on a grid, with a value of each parameter for each member."""

    def __init__(
        self, spacetime: Spacetime, grid: Grid, values: Mapping[str, Tensor], direction: str | None
    ) -> None:
        for name, (low, high) in spacetime.bounds.items():
            if not ((low < values[name]) & (values[name] < high)).all():
                raise InputError(f"{name} must lie strictly between {low:g} and {high:g}.")
        self._spacetime, self._grid = spacetime, grid
        self._values = {name: values[name].view(-1, 1, 1, 1) for name in spacetime.parameters}
        self._options = {"direction": direction or "x"} if spacetime.has_direction else {}
        exact = self.state if spacetime.is_exact else None
        self.origin = Origin(spacetime.slicings, spacetime.shifts, exact)

    def state(self, members: Tensor, times: Array) -> Tensor:
        """Return (g, K, α, β) of these members at these times, (16, member, nx, ny, nz)."""
        values = {name: value[members] for name, value in self._values.items()}
        g, K, alpha, beta = self._spacetime.fields(self._grid, times, **values, **self._options)
        state = self._grid.coordinates[0].new_zeros(16, len(members), *self._grid.shape)
        for index, component in enumerate([*g, *K, alpha, *beta]):
            if isinstance(component, Tensor) or component:
                state[index] = component
        return state


def initial_data(
    name: str = "paper",
    *,
    n: int | Sequence[int] | None = None,
    box: float | Sequence[float] | None = None,
    direction: str | None = None,
    device: str | torch.device = "auto",
    **parameters: Values,
) -> Slice:
    """Return an ensemble of a built-in spacetime, with its own grid and box unless given.

    Each parameter is one value or one for each member, and may be a tensor that requires a
    gradient. Lists are paired, not multiplied out. Every spacetime also takes `noise` and `seed`.
    The result remembers its gauge and its exact solution for `evolve`.
    """
    if name not in SPACETIMES:
        raise unknown("data", name, SPACETIMES)
    spacetime = SPACETIMES[name]
    defaults = {**spacetime.parameters, "noise": spacetime.noise, "seed": 0}
    for key in parameters.keys() - defaults.keys():
        raise unknown(f"parameter of {name}", key, defaults)
    grid = Grid(
        grid_shape(spacetime, n, direction),
        spacetime.box if box is None else box,
        choose_device(device),
    )
    given = {key: as_values(key, value) for key, value in (defaults | parameters).items()}
    counts = {key: value.numel() for key, value in given.items() if value.numel() > 1}
    if len(set(counts.values())) > 1:
        raise InputError(f"Lists of parameters are paired, but their lengths differ: {counts}.")
    count = max(counts.values(), default=1)
    if grid.device.type == "cpu":
        require_memory(_BYTES_PER_POINT * grid.points * count, "This data", "Lower n")
    values = {
        key: value.to(grid.device, torch.float64).expand(count) for key, value in given.items()
    }
    family = Family(spacetime, grid, values, direction)
    state = family.state(torch.arange(count, device=grid.device), np.zeros(count))
    state = add_noise(state, values["noise"], values["seed"])
    return family.origin.mark(Slice(**state_fields(state), box=grid.box))
