"""What is known to be unstable where there are walls, or is not supported, with what to use."""

import logging

from torch_offshell.errors import InputError
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import FIXED, TRIVIAL, System

_SETTLED = 1e-3
"""The share of a field's variation by which it may still change at the wall, over a radius."""


def require_supported(
    system: System, method: str, chooses_grids: bool, preconditioner: str
) -> None:
    """Refuse settings that do not suit the system's space."""
    kind = system.domain.kind
    if system.log_metric and kind != "torus":
        raise InputError(f"log_metric needs the space torus, not a {kind}. Leave it out.")
    if system.log_metric and METHODS[method].solves_in_stages and METHODS[method].imposes_law:
        raise InputError(
            f"The method {method} needs the rates of the constraints on a plain Fourier grid, "
            "which log_metric does not have. Use free or projected."
        )
    if kind == "torus":
        return
    if method == "paper":
        raise InputError(
            "The method paper knows nothing of what a wall does to the constraints, so it cannot "
            f"run in a {kind}. Use discrete or projected."
        )
    if chooses_grids:
        raise InputError(f"n = auto needs a torus. In a {kind} give n, and check it with converge.")
    if preconditioner != "fourier":
        raise InputError("The diagonal preconditioner needs the space torus. Leave it out.")
    _require_stable_gauge(system)
    for matter in (each for each in system.kinds if kind not in each.spaces):
        raise InputError(
            f"There is no condition for {matter} at the wall of a {kind}. It needs the space "
            f"{' or '.join(matter.spaces)}."
        )


def _require_stable_gauge(system: System) -> None:
    slicing, kind = system.slicing, system.domain.kind
    use = f"Use the slicing {'cosmic' if kind == 'ball' else 'harmonic or 1+log'}"
    if not slicing.is_evolved:
        if slicing.reads_slice or slicing.may_fail:
            raise InputError(f"A lapse that reads the slice has no condition at a wall. {use}.")
        if kind == "shell":
            raise InputError(f"A fixed or geodesic lapse is unstable in a shell. {use}.")
        if len(system.domain.varying) > 1:
            raise InputError(
                "A fixed or geodesic lapse is unstable in a slab where anything varies along the "
                f"wall. {use}, or n = nx,1,1."
            )
    if kind == "shell" and system.shift is not FIXED:
        raise InputError("A shell needs the hole's own shift. Use the shift fixed.")
    if system.shift not in (FIXED, TRIVIAL):
        raise _unstable_shift(kind)


def _unstable_shift(kind: str) -> InputError:
    return InputError(
        f"A shift is unstable at the wall of a {kind}. Use the shift zero, with data that has none."
    )


def require_walls_usable(stage: Stage) -> None:
    """Refuse first slices that do not suit the walls."""
    if not isinstance(domain := stage.domain, Slab):
        return
    if domain.kind != "shell" and stage.beta.any() and "noise" not in stage.system.values:
        raise _unstable_shift(domain.kind)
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
    gap = radius - domain.coordinates[0][-2]
    slopes = ((fields[:, :, -1] - fields[:, :, -2]) * radius / gap).flatten(1)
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
