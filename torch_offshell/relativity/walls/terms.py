"""What the walls add to the rates at their own nodes, before the correction, which must see it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.domain.walled import Slab, Sphere
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.wall_slice import Wall, WallSlice
from torch_offshell.relativity.walls.data import data_rates, slice_at_walls, wall_data
from torch_offshell.relativity.walls.gravity import incoming, penalties

_CORRECTED, _FREE = 1.5, 1.0
"""The strength of the constraints' term. Free evolution is stable only with 1."""


class WallTerms(NamedTuple):
    """The terms for g_ab and K_ab and for the matter, and the rates of the walls' data."""

    geometry: Tensor
    matter: State
    data: Tensor


def _incoming(at: WallSlice, sign: Tensor) -> list[Tensor]:
    return incoming(at.span("g", "K"), at.gradient("g"), at["alpha"], at.gradient("alpha"), sign)


def wall_terms(stage: Stage, law: Law | None) -> WallTerms:
    """Return them. Without a law, the constraints that come in are zero."""
    system, domain = stage.system, stage.domain
    assert isinstance(domain, Slab), "It has walls."
    here, data, (sign, weight, radius) = (
        slice_at_walls(stage),
        wall_data(stage),
        domain.wall_numbers,
    )
    (V, scalars, normal), (data_V, of_data, _) = _incoming(here, sign), _incoming(data, sign)
    alpha, root, outward = here["alpha"], normal[0] * sign, here["beta"][0] * sign
    pull = (alpha * root + outward).clamp_min(0) / weight
    of_g = of_K = curvature = torch.zeros_like(alpha)
    if isinstance(domain, Sphere):
        expansion = (normal[0] * here.gradient("g")[0, 3] / 2 - here["K"][3]) / here["g"][3]
        curvature = normal[0] / radius + expansion
    if (speed := system.slicing.speed(stage)) is not None:
        speed, (K, slope, _) = domain.on_walls(speed), scalars - of_data
        # ΔG = Δ(K - s^c ∂_c ln α / sqrt(f)), where the speed is α sqrt(f).
        if isinstance(domain, Sphere):
            slope = slope + (1 - data["alpha"] / alpha) * normal[0] / radius
        of_K = (speed * root + outward).clamp_min(0) / weight * (slope * alpha / speed - K)
        if not system.shift.is_trivial:
            volume = (scalars[2] / of_data[2]).log() - 2 * (alpha / data["alpha"]).log() * (
                alpha / speed
            ) ** 2
            of_g = -outward.clamp_min(0) / weight * volume
    violation = here.packed[-4:] - data.packed[-4:] if law else here.packed[-4:]
    violation = violation * ((_CORRECTED if law else _FREE) * alpha * (pull > 0))
    (geometry,) = penalties(
        here["g"], sign, pull * (data_V - V), violation, torch.stack([of_g, of_K])
    )
    wall = Wall(here, data, normal, pull, curvature)
    matter = State.of(
        system.matter_layout, alpha, (kind.wall_rates(stage, wall) for kind in system.kinds)
    )
    return WallTerms(geometry, matter, data_rates(stage, data, law))
