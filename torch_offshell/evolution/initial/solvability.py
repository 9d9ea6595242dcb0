"""Whether the constraints with matter have a solution on a torus, for one member.

The box has no boundary, so the expansion must balance the mean energy, and the momentum must sum
to zero unless gravitational waves carry the opposite.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import SPACE, l2_norm
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.numerics.round_off import IN_DERIVATIVE, IN_RUN
from torch_offshell.observables.observable import Probe
from torch_offshell.observables.violation import mean_squares
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.fluid import fluid_for
from torch_offshell.relativity.stage import Stage

_NET_MOMENTUM = 1e-3
"""The largest mean of M_a that is let pass, as a fraction of the matter's r.m.s. momentum."""

_SOLVED = 1e-6


class Shortfall(NamedTuple):
    """Why the constraints are not met, if they are not, and whether that ends the member."""

    reason: str
    is_fatal: bool


def _balanced_square(stage: Stage) -> Tensor:
    """Return the ⟨K⟩² at which ⟨H⟩ vanishes, if only the mean of K changes.

    Where there are walls, it is that at which H vanishes on them.
    """
    if isinstance(domain := stage.domain, Slab):
        K, H = (
            domain.on_walls(f).mean(SPACE, keepdim=True)
            for f in (stage.curvature.local.trace_K, stage.constraints[0])
        )
        return K.square() - 1.5 * H
    return stage.mean_K.square() - 1.5 * stage.mean(stage.constraints[0])


def before_newton(stage: Stage) -> str:
    """Return why no expansion can balance this slice, if none can."""
    at = Probe(stage)
    if (
        stage.system.wall_store
        or _balanced_square(stage) >= -10 * IN_RUN * mean_squares(at).curvature
    ):
        return ""
    if (energy := at["mean_energy"].item()) < 0:
        return (
            f"The constraints have no solution: the mean energy is negative, {energy:.3g}, which "
            "no expansion can balance on a torus. Add energy or shear."
        )
    return (
        "The constraints have no solution near this guess: its curvature and its varying K "
        "outweigh the energy. Start from a flat metric and a uniform K."
    )


def with_mean_expansion(stage: Stage) -> Stage:
    """Add the uniform K that makes ⟨H⟩ vanish. Newton's method could not start from K = 0."""
    size, curvature = _balanced_square(stage).clamp_min(1e-300).sqrt(), stage.curvature
    K = stage.mean_K
    if isinstance(domain := stage.domain, Slab):
        K = domain.on_walls(curvature.local.trace_K).mean(SPACE, keepdim=True)
        energy = domain.on_walls(Probe(stage)["energy"]).mean(SPACE, keepdim=True)
        # Matter that has died away at the walls leaves the data at rest.
        if domain.kind == "shell" or energy.abs() <= _SOLVED * Probe(stage)["energy"].abs().max():
            return stage
    change = torch.where(K > 0, size, -size) - K
    return stage.with_geometry(torch.cat([curvature.g, curvature.K + curvature.g * change / 3]))


def _proper(stage: Stage, vector: Tensor) -> Tensor:
    return vector * stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2).sqrt().view(3, 1, 1, 1, 1)


def removable(stage: Stage, keeps_mean: bool = False) -> tuple[Tensor, Tensor]:
    """Return H and the proper M_a within the band, by default without the mean of M_a."""
    H, M = stage.domain.counted(stage.system.band.filter(stage.constraints)).split([1, 3])
    keeps_mean |= stage.domain.kind != "torus"
    return H, _proper(stage, M if keeps_mean else M - M.mean(SPACE, keepdim=True))


def without_net_momentum(stage: Stage) -> Stage:
    """Boost the matter by the uniform velocity at which, to first order, ⟨M_a⟩ vanishes."""
    system, g = stage.system, stage.curvature.g
    if not system.matter_layout.size:
        return stage
    velocities = system.domain.identity(3).view(3, 3, 1, 1, 1, 1).expand(3, *g[:3].shape)
    boosts = [
        State.of(system.matter_layout, g[0], (kind.boost(stage, v) for kind in system.kinds))
        for v in velocities
    ]
    boosts = [State(boost.layout, system.band.filter(boost.packed)) for boost in boosts]
    effects = [stage.add_matter_tangent(0 * g[:4], 0 * g, boost)[1:] for boost in boosts]
    response = stage.mean(torch.stack(effects, dim=1)).view(3, 3)
    velocity = (
        torch.linalg.pinv(response, rtol=_SOLVED) @ -stage.mean(stage.constraints[1:]).flatten()
    )
    change = State(system.matter_layout, torch.stack([b.packed for b in boosts], dim=-1) @ velocity)
    return Stage(system, stage.stored.added(change).packed, stage.members)


def scaled_at_infinity(stage: Stage, first: Stage) -> Stage:
    """Rescale a ball at rest so that its conformal factor, as 1 + M / 2r, tends to the first one's.

    The solver holds that factor fixed at the wall instead.
    """
    if stage.curvature.K.any():
        return stage

    def at_infinity(of: Stage) -> Tensor:
        gyy, slope = of.curvature.g[3, :, -1:], of.curvature.metric_gradient[0, 3, :, -1:]
        return gyy * (1 + of.domain.coordinates[0][-1] * slope / (4 * gyy)) ** 4

    g = stage.curvature.g * (at_infinity(first) / at_infinity(stage))
    return stage.with_geometry(torch.cat([g, stage.curvature.K]))


def by_the_fluid(stage: Stage) -> tuple[Stage, list[tuple[float, float]], Shortfall]:
    """Give one member's fluid what the constraints ask for. Return what Newton's method would."""
    fields = fluid_for(stage)
    solved, reason = stage, ""
    if fields["rho"].isfinite().all():
        packed = stage.stored.arranged(stage.system.layout, **fields).packed
        solved = Stage(stage.system, packed, stage.members)
    else:
        reason = (
            "The constraints have no solution: this geometry asks for an energy density that is "
            "negative, or less than the momentum density. Give it a faster expansion."
        )
    norms = (stage.domain.counted(each.constraints) for each in (stage, solved))
    return (
        solved,
        [(l2_norm(C[:1]).item(), l2_norm(C[1:]).item()) for C in norms],
        Shortfall(reason, bool(reason)),
    )


def after_newton(stage: Stage, first: Stage) -> Shortfall:
    """Judge each constraint beside the variation of its own terms, or its `first` violation."""
    curvature, domain, has_matter = stage.curvature, stage.domain, stage.densities is not None
    squares, top = (
        mean_squares(Probe(stage)),
        (4 * stage.top_k_squared / 3 + stage.lowest_k_squared).sqrt(),
    )
    sources = (
        0 * stage.constraints
        if stage.densities is None
        else stage.densities * stage.system.couplings
    )
    of_h = torch.stack(
        [
            curvature.local.trace_K.square(),
            curvature.local.K_squared,
            curvature.ricci[1],
            sources[0],
        ]
    )
    slopes = domain.gradient(
        curvature.local.momentum_flux.unflatten(0, (3, 3)), centred=True
    ).flatten(1, 2)
    momentum = _proper(stage, sources[1:])
    terms = {
        "H": l2_norm(variation(of_h)),
        "M": l2_norm(_proper(stage, slopes.square().sum(1).sqrt())) + l2_norm(momentum),
    }
    # Newton's method can lower any curvature by inflating the box, which solves nothing.
    dilution = (stage.lowest_k_squared / first.lowest_k_squared).clamp_max(1)
    terms = {
        k: v + dilution * l2_norm(variation(C))
        for (k, v), C in zip(terms.items(), removable(first), strict=True)
    }
    size = squares.terms_of_h.sqrt()
    whole = {"H": size, "M": squares.terms_of_m.sqrt()}
    noise = {
        "H": IN_RUN * size + 5 * IN_DERIVATIVE * top * top,
        "M": 5 * IN_DERIVATIVE * top * (size.sqrt() + stage.lowest_k_squared.sqrt()),
    }
    net = l2_norm(_proper(stage, stage.constraints[1:].mean(SPACE, keepdim=True)))
    of_matter = net.minimum(l2_norm(momentum.mean(SPACE, keepdim=True)))
    if domain.kind == "torus" and of_matter > _SOLVED * l2_norm(momentum) + noise["M"]:
        share = (of_matter / l2_norm(momentum)).item()
        verdict = "have no solution" if share > _NET_MOMENTUM else "are not quite met"
        return Shortfall(
            f"The constraints {verdict}: the matter has a net momentum, {share:.2g} of its r.m.s., "
            "which nothing can balance on a torus. Take it out with --remove-momentum.",
            bool(share > _NET_MOMENTUM and of_matter > 1e-3 * _SOLVED * whole["M"]),
        )
    parts = zip(terms, removable(stage, keeps_mean=True), removable(stage), strict=True)
    for name, left, varying in parts:
        if not (norm := l2_norm(left)) <= _SOLVED * terms[name] + noise[name]:
            is_uniform = l2_norm(left.mean(SPACE, keepdim=True)) > 0.9 * norm
            cause = (
                "What is left is uniform, and the geometry does not respond to it"
                if is_uniform
                else "Start from a guess that is nearer, such as a flat metric and a uniform K"
            )
            return Shortfall(
                f"The constraints are not met: Newton's method stalled with {name} at "
                f"{(norm / (terms[name] + noise[name])).item():.2g} of its terms' variation. "
                f"{cause}.",
                has_matter and not l2_norm(varying) <= _SOLVED * whole[name] + 100 * noise[name],
            )
    return Shortfall("", False)
