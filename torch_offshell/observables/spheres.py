"""What is measured on the spheres of a shell or a ball. Masses are lengths: G M."""

from functools import lru_cache

import torch
from torch import Tensor

from torch_offshell.names import TABLE
from torch_offshell.numerics.domain.walled import Sphere
from torch_offshell.observables.observable import OBSERVABLES, Measure, Observable, Probe

_FINER = 16
"""A horizon is looked for at so many places between two nodes, and placed by a cubic."""
_VIOLATED, _ABRUPT = 0.5, 1.2
"""A trapped sphere is a failing run's if H is anywhere so large a share of its terms, or if 2M / R
exceeds the second number on the next node inside it."""


def _spherical(function: Measure) -> Measure:
    OBSERVABLES.add(function.__name__, Observable(function, is_spherical=True))
    TABLE["observable"][function.__name__] = "a built-in observable"
    return function


@_spherical
def areal_radius(at: Probe) -> Tensor:
    """R, such that the sphere has the area 4π R²."""
    return at.stage.domain.coordinates[0] * at.stage.curvature.g[3].sqrt()


def _motion(at: Probe) -> tuple[Tensor, Tensor]:
    """Return U = -R K^y_y, the sphere's velocity, and ∂_s R, its slope along proper distance."""
    curvature, R = at.stage.curvature, at["areal_radius"]
    (gxx, gyy), r = curvature.g[:4:3], at.stage.domain.coordinates[0]
    slope = R * (1 / r + curvature.metric_gradient[0, 3] / (2 * gyy)) / gxx.sqrt()
    return -R * curvature.K[3] / gyy, slope


@_spherical
def enclosed_mass(at: Probe) -> Tensor:
    """Misner and Sharp's, from 2M / R = 1 + U² - (∂_s R)²."""
    U, slope = at.once(_motion)
    return at["areal_radius"] * (1 + U * U - slope * slope) / 2


@_spherical
def compaction(at: Probe) -> Tensor:
    """2M / R, less what the universe beyond a ball's wall would enclose: (K R / 3)² of its data."""
    stage, (U, slope) = at.stage, at.once(_motion)
    K = stage.background_K if stage.domain.kind == "ball" else 0
    expansion = K * at["areal_radius"] / 3
    return 1 - slope * slope + (U - expansion) * (U + expansion)


@lru_cache(maxsize=16)
def _finer(domain: Sphere) -> tuple[Tensor, Tensor, Tensor]:
    """Return the matrices to a finer axis for even and odd fields, and each place's node inside."""
    with torch.inference_mode(False):
        places = domain.x.finer(_FINER)
        inside = torch.searchsorted(domain.x.nodes, places, right=True) - 1
        return (
            domain.x.interpolation(places).T,
            domain.odd_x.interpolation(places).T,
            inside.clamp_min(0),
        )


@_spherical
def horizon_mass(at: Probe) -> Tensor:
    """R / 2 on the outermost edge of the spheres that are trapped, U < -|∂_s R|, or else 0.

    That leaves out the cosmological horizon, beyond which U is positive.
    """
    stage, local = at.stage, at.stage.curvature.local
    assert isinstance(stage.domain, Sphere), "Only there has it a name."
    even, odd, inside = _finer(stage.domain)
    U, slope, R = (field[..., 0, 0] for field in (*at.once(_motion), at["areal_radius"]))
    expansion, radius = U @ odd + (slope @ even).abs(), R @ odd
    places = stage.domain.arange(0, radius.shape[1])
    last = ((expansion < 0) * (places + 1)).amax(1, keepdim=True).long() - 1
    around = (last - 1).clamp(0, len(places) - 4) + places[:4].long()
    values, radii = expansion.gather(1, around), radius.gather(1, around)
    # Lagrange's polynomial for the radius as a function of the expansion, at zero.
    gaps = values[:, None] - values[:, :, None]
    is_other = (gaps != 0) & (last >= 0)[:, None]
    weights = torch.where(is_other, values[:, None] / gaps.where(is_other, 1), 1).prod(2)
    horizon = (weights * radii).sum(1, keepdim=True)

    terms = (
        local.trace_K.square()
        + local.K_squared
        + stage.curvature.ricci[1].abs()
        + 2 * stage.system.matter.kappa * at["energy"].abs()
    )
    is_sound = (
        stage.constraints[0].abs()[..., 0, 0] < _VIOLATED * (terms[..., 0, 0] + horizon**-2)
    ).all(1, True)
    is_gradual = (1 + U * U - slope * slope).gather(1, inside[last]) < _ABRUPT
    exists = (last >= 0) & (last < len(places) - 1) & is_sound & is_gradual
    return torch.where(exists, horizon / 2, 0).view(-1, 1, 1, 1)
