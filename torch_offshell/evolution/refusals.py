"""What is known to be unstable where there are walls, or is not supported, with what to use."""

import logging

from torch_offshell.errors import InputError
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import FIXED, TRIVIAL, System

_SETTLED = 1e-3
"""The share of a field's variation by which it may still change at the wall, over a radius."""


def require_supported(
    system: System, method: str, chooses_grids: bool, preconditioner: str
) -> None:
    """Refuse settings that do not suit the system's space."""
    domain, slicing, kind = system.domain, system.slicing, system.domain.kind
    if kind == "torus":
        return
    live = "cosmic" if kind == "ball" else "harmonic or 1+log"
    is_given = not (slicing.is_evolved or slicing.reads_slice or slicing.may_fail)
    refusals = {
        f"The method paper knows nothing of what a wall does to the constraints, so it cannot run in a {kind}. Use discrete or projected.": method
        == "paper",
        f"n = auto needs the space torus. In a {kind} give n, and check it with converge.": chooses_grids,
        "The diagonal preconditioner needs the space torus. Leave it out.": preconditioner
        != "fourier",
        f"A lapse that is computed from the slice has no condition at a wall. Use the slicing {live}.": not (
            slicing.is_evolved or is_given
        ),
        f"A fixed or geodesic lapse is unstable in a slab where anything varies along the wall. Use the slicing {live}, or n = nx,1,1.": kind
        == "slab"
        and is_given
        and len(domain.varying) > 1,
        f"A fixed or geodesic lapse is unstable in a shell. Use the slicing {live}.": kind
        == "shell"
        and is_given,
        "A shell needs the hole's own shift, and no other has a condition at its walls. Use the shift fixed.": kind
        == "shell"
        and system.shift is not FIXED,
        f"A shift is unstable at the wall of a {kind}. Use the shift zero, with data that has none.": kind
        != "shell"
        and system.shift not in (FIXED, TRIVIAL),
    }
    for message in (message for message, holds in refusals.items() if holds):
        raise InputError(message)
    for matter in (each for each in system.kinds if kind not in each.spaces):
        raise InputError(
            f"There is no condition for {matter} at the wall of a {kind}. It needs the space {' or '.join(matter.spaces)}."
        )


def require_walls_usable(stage: Stage) -> None:
    """Refuse first slices that do not suit the walls."""
    if not isinstance(domain := stage.domain, Slab):
        return
    if domain.kind != "shell" and stage.beta.any() and "noise" not in stage.system.values:
        raise InputError(
            f"A shift is unstable at the wall of a {domain.kind}. Use the shift zero, with data that has none."
        )
    if domain.kind == "shell":
        inner = (
            stage.alpha[:, 0] * stage.curvature.local.inverse[0, :, 0].sqrt() - stage.beta[0, :, 0]
        )
        if (inner >= 0).any():
            raise InputError(
                "A shell must begin inside a horizon, but light can come out through its inner "
                "wall. Lower the first end of extent, or use the space ball."
            )


def warn_unless_settled(stage: Stage) -> None:
    """Say so if the matter still varies at a sphere's outer wall, or the universe if it expands."""
    system, domain = stage.system, stage.domain
    if not domain.space.is_spherical:
        return
    fields, radius = stage.packed[: system.evolved.size].detach(), domain.coordinates[0][-1]
    slopes = (domain.partial(fields.flatten(0, 1), 0).view_as(fields)[:, :, -1] * radius).flatten(1)
    shares = (slopes.abs() / Scales(stage).variations).amax(1).tolist()
    # The metric of an isolated mass falls off as 1 / r, and the wall holds it as it is.
    expands = domain.kind == "ball" and bool(
        (
            stage.curvature.local.trace_K[:, -1].square()
            > 1e-6 * stage.lowest_k_squared.view(-1, 1, 1)
        ).any()
    )
    for (name, (field, _)), share in zip(system.evolved.components.items(), shares, strict=True):
        if share > _SETTLED and (field in system.matter_layout or (expands and field == "g")):
            logging.getLogger("torch_offshell").warning(
                "The data has not settled to its background at the wall: over a radius, %s still "
                "changes by %.1g of its variation there. Raise extent.",
                name,
                share,
            )
            return
