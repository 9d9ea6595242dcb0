"""How an ensemble's first slices are made: some data, then formulas, then noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from torch_offshell.errors import InputError, unknown
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.space import Shape, Space
from torch_offshell.numerics.domain.walled import domain_of
from torch_offshell.numerics.memory import require_memory
from torch_offshell.numerics.values import Values, as_values
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.relativity.slices.slice import Slice, checked_slice
from torch_offshell.spacetimes.family import Family, grid_shape, own_extent, placed
from torch_offshell.spacetimes.formulas import InitialFormulas, parse_all, warn_of_wave_number
from torch_offshell.spacetimes.noise import add_noise, require_seeds
from torch_offshell.spacetimes.spacetime import SPACETIMES

_BYTES_PER_POINT = 500


def first_state(
    base: State,
    domain: Domain,
    matter: Matter,
    formulas: Mapping[str, object],
    is_guess: bool = False,
) -> State:
    """Apply the formulas, and the noise that the matter's `values` ask for."""
    state, values = base.arranged(matter.slice_layout()), matter.values
    if "seed" in values:
        require_seeds(values["seed"])
    if formulas:
        state = InitialFormulas(formulas, state, matter, domain, is_guess).state()
    if "noise" not in values:
        return state
    if domain.space.is_spherical and values["noise"].any():
        raise InputError(
            f"Noise on every component is not spherical, so a {domain.kind} cannot have it."
        )
    return State(state.layout, add_noise(state.packed, values["noise"], values["seed"]))


def adapted(origin: Origin, formulas: Mapping[str, object], space: Space, shape: Shape) -> Origin:
    """Return the origin, except that a lapse or a shift which formulas give is kept.

    Walls need a lapse that evolves, unless an exact solution crosses them head on.
    """
    gives_lapse = "alpha" in formulas and origin.slicings[0] in ("geodesic", "exact")
    gives_shift = any(f"beta{axis}" in formulas for axis in "xyz")
    slicings = ("fixed",) if gives_lapse else origin.slicings
    is_head_on = space.kind == "slab" and shape[1:] == (1, 1) and origin.exact is not None
    if space.extent and not is_head_on and slicings[0] in ("geodesic", "fixed", "exact"):
        return replace(
            origin,
            slicings=("cosmic" if space.kind == "ball" else "harmonic",),
            exact=origin.exact if "harmonic" in slicings else None,
        )
    return replace(origin, slicings=slicings, shifts=("fixed",) if gives_shift else origin.shifts)


def initial_data(
    name: str = "paper",
    *,
    n: int | Sequence[int] | None = None,
    box: float | Sequence[float] | None = None,
    direction: str | None = None,
    device: str | torch.device = "auto",
    matter: Matter | None = None,
    initial: Mapping[str, str | float] | None = None,
    space: str | None = None,
    extent: float | Sequence[float] | None = None,
    stretch: float | None = None,
    **parameters: Values,
) -> Slice:
    """Return an ensemble of a built-in spacetime, with its own grid and box unless given.

    `initial` replaces fields by formulas, as in a study file, and `matter` the spacetime's own.
    The spacetime `flat` is the one to build on.

    Each parameter is one value or one for each member, and may be a tensor that requires a
    gradient. Lists are paired, not multiplied out. Every spacetime also takes `noise` and `seed`.
    The result remembers its gauge and its exact solution for `evolve`.
    """
    formulas = initial or {}
    name = SPACETIMES.spelling(name)
    spacetime = SPACETIMES[name]
    defaults: dict[str, Values] = {**spacetime.parameters, "noise": spacetime.noise, "seed": 0}
    used = {word for formula in parse_all(formulas) for word in formula.names} | {
        "Lambda",
        "w",
        "damping",
    }
    used |= {word for kind in (matter.kinds() if matter else ()) for word in kind.parameters}
    of_space = {"space": space, "extent": extent, "stretch": stretch}
    # A formula's own parameter of such a name was there first.
    parameters |= {
        k: cast(Values, of_space.pop(k)) for k in used & of_space.keys() if of_space[k] is not None
    }
    space, extent, stretch = (cast(Any, of_space.get(k)) for k in ("space", "extent", "stretch"))
    for key in parameters.keys() - defaults.keys() - used:
        raise unknown(f"parameter of {name}", key, defaults)
    if extent is None and spacetime.extent:
        extent = own_extent(
            spacetime, as_values("mass", parameters.get("mass", 1.0)).flatten().tolist()
        )
    where, direction = placed(spacetime, box, space, extent, stretch, direction)
    domain = domain_of(grid_shape(spacetime, n, direction, where), where, choose_device(device))
    given = defaults | (matter.values if matter else {}) | parameters
    tensors = {key: as_values(key, value) for key, value in given.items()}
    counts = {key: value.numel() for key, value in tensors.items() if value.numel() > 1}
    if len(set(counts.values())) > 1:
        raise InputError(f"Lists of parameters are paired, but their lengths differ: {counts}.")
    count = max(counts.values(), default=1)
    if domain.device.type == "cpu":
        require_memory(_BYTES_PER_POINT * domain.points * count, "This data", "Lower n")
    values = {key: v.to(domain.device, torch.float64).expand(count) for key, v in tensors.items()}
    matter = matter or Matter(potential=spacetime.potential, parameters=spacetime.parameters)
    matter = matter.with_values(values).completed(formulas)
    warn_of_wave_number(formulas, values)
    family = Family(spacetime, values, direction)
    base = family.state(domain, torch.arange(count, device=domain.device), np.zeros(count))
    state = first_state(base, domain, matter, formulas)
    origin = adapted(family.origin(matter, bool(formulas)), formulas, where, domain.shape)
    return checked_slice(state.to_arrays(), where, matter, origin)
