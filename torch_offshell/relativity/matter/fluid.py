"""A perfect fluid with p = w ρ, in smooth flow.

The fields are the rest-frame energy density ρ and the velocity v^a that the normal observer sees.
With λ = ln ρ / (1 + w), a_a = ∂_a ln α and the derivative d = ∂⊥ / α + v^b D_b along the flow,

    (1 - w v²) dλ = K - K_ab v^a v^b - D_a v^a + w (1 - v²) v^a ∂_a λ
    dv^a = 2 K^a_b v^b - a^a + v^a (v^b a_b - K_bc v^b v^c) - w (1 - v²) (D^a λ + v^a ∂⊥ λ / α)
"""

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.layout import Field, State
from torch_offshell.relativity.matter.kind import KINDS, Kind, Variables
from torch_offshell.relativity.parts import COLLAPSED, Alarm
from torch_offshell.relativity.riemann import christoffel
from torch_offshell.relativity.slices.checks import require
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    dot,
    rows,
    symmetric,
    total,
    unpack,
)
from torch_offshell.relativity.wall_slice import Wall

_VELOCITY = ("vx", "vy", "vz")
_TINY = 1e-300
"""Lets dust be absent at a point."""

_STEEP = 0.35
"""The `Band.roughness` of a wave as it breaks, when its spectrum is k^(-4/3) on any grid."""

_LINEAR = 0.03
"""A smaller contrast is linear, however rough: dust cannot cross, and sound steepens only after it
has passed through a phase of one over its contrast."""


def _moving(g: Components, fluid: Components, w: Scalar) -> tuple[Components, Scalar, Scalar]:
    """Return v_a, v² and E + p = (1 + w) ρ / (1 - v²)."""
    rho, *v = fluid
    lowered = [dot(row, v) for row in symmetric(g)]
    squared = dot(lowered, v)
    return lowered, squared, (1 + w) * rho / (1 - squared)


@Kernel
def _densities(g: Components, fluid: Components, w: Components) -> list[Components]:
    """E = (E + p) - w ρ and S_a = (E + p) v_a."""
    lowered, _, inertia = _moving(g, fluid, w[0])
    return [[inertia - w[0] * fluid[0], *(inertia * v for v in lowered)]]


@Kernel
def _stress(g: Components, fluid: Components, w: Components) -> list[Components]:
    """(E + p) v_a v_b + g_ab (ρ - p) / 2."""
    v, _, inertia = _moving(g, fluid, w[0])
    isotropic = 0.5 * (1 - w[0]) * fluid[0]
    return [[inertia * v[a] * v[b] + symmetric(g)[a][b] * isotropic for a, b in PAIRS]]


@Kernel
def _normal_rates(
    fields: Components,
    inverse_metric: Components,
    symbols: Components,
    fluid: Components,
    gradient: Components,
    lapse: Components,
    lapse_gradient: Components,
    ratio: Components,
) -> list[Components]:
    """∂⊥ (ρ, v^a)."""
    (g, K), inverse, Gamma = rows(fields, 2), symmetric(inverse_metric), christoffel(symbols)
    (rho, *v), d, (alpha,), (w,) = fluid, rows(gradient), lapse, ratio
    _, squared, _ = _moving(g, fluid, w)
    Dv = [[d[b][1 + a] + dot([Gamma[b][c][a] for c in AXES], v) for b in AXES] for a in AXES]
    Kv, d_rho = [dot(row, v) for row in symmetric(K)], [d[b][0] for b in AXES]
    trace_K = total(dot(inverse[a], symmetric(K)[a]) for a in AXES)
    # w (1 - v²) ∂_a λ is this times ∂_a ρ.
    push = w * (1 - squared) / ((1 + w) * rho + _TINY)
    K_vv, along = dot(Kv, v), dot(v, d_rho)
    compression = trace_K - K_vv - total(Dv[a][a] for a in AXES) + push * along
    of_rho = (1 + w) * rho * compression / (1 - w * squared) - along
    force = [2 * Kv[a] - lapse_gradient[a] / alpha - push * d_rho[a] for a in AXES]
    drag = dot(v, lapse_gradient) / alpha - K_vv - push * of_rho
    of_v = [dot(inverse[a], force) + v[a] * drag - dot(Dv[a], v) for a in AXES]
    return [[alpha * rate for rate in (of_rho, *of_v)]]


class Fluid(Kind):
    """Dust has w = 0, and radiation w = 1/3."""

    fields = (Field("rho"), *(Field(name, is_component=True) for name in _VELOCITY))
    spaces = ("torus", "shell", "ball")
    parameters = ("w",)
    implied_by = {"rho": 0.0}  # noqa: RUF012 (never changed)
    alarms = {  # noqa: RUF012 (never changed)
        "fluid": Alarm(
            COLLAPSED,
            "the fluid's density steepened to the scale of the grid, as it does at shell crossing "
            "or a shock, where smooth flow ends",
            "Stop earlier. A larger --n goes on longer if the flow is still smooth",
        )
    }

    def __str__(self) -> str:
        return "a perfect fluid"

    def _w(self, stage: Stage) -> Tensor:
        return stage.parameter("w").expand_as(stage.stored["rho"])

    def densities(self, variables: Variables) -> Tensor:
        """Return (E, S_a)."""
        return variables.evaluate(
            _densities, variables.field("rho", "vz"), self._w(variables.stage)
        )

    def stress(self, stage: Stage) -> Tensor:
        """Return the source of ∂t K_ab."""
        return _stress(stage.curvature.g, stage.stored.span("rho", "vz"), self._w(stage))[0]

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t (ρ, v^a)."""
        names, curvature = [field.name for field in self.fields], stage.curvature
        fluid = stage.stored.span("rho", "vz")
        gradient = stage.domain.gradient(fluid, centred=True)
        geometry = curvature.fields, curvature.local.inverse, curvature.local.Gamma
        is_flat = stage.system.slicing.is_trivial
        lapse = stage.alpha, torch.zeros_like(fluid[1:]) if is_flat else stage.gradient("alpha")
        (rates,) = _normal_rates(*geometry, fluid, gradient, *lapse, self._w(stage))
        if not stage.system.shift.is_trivial:
            turning = (fluid[1:, None] * stage.gradient("beta")).sum(0)  # v^b ∂_b β^a
            rates = torch.cat([rates[:1], rates[1:] - turning])
            rates = rates + (stage.beta[:, None] * gradient).sum(0)
        return dict(zip(names, rates, strict=True))

    def wall_rates(self, stage: Stage, wall: Wall) -> dict[str, Tensor]:
        """Pull the incoming sound towards the data's. It is χ - c ln ρ / (1 + c²)."""
        here, data, w = wall.here, wall.data, stage.parameter("w")
        sound, root = w.sqrt(), here["g"][0].sqrt()
        speed = root * here["vx"]
        rapidity = speed.atanh() - (data["g"][0].sqrt() * data["vx"]).atanh()
        contrast = ((here["rho"] + _TINY) / (data["rho"] + _TINY)).log()
        pulled = wall.pull * (rapidity - sound * contrast / (1 + w)) / 2
        return {
            "rho": here["rho"] * (1 + w) * pulled,
            "vx": (speed * speed - 1) / root * sound * pulled,
        }

    def boost(self, stage: Stage, velocity: Tensor) -> dict[str, Tensor]:
        """Return that velocity."""
        return dict(zip(_VELOCITY, velocity, strict=True))

    def scales(self, stored: State, lengths: Tensor, frequency: Tensor) -> dict[str, Tensor]:
        """Judge ρ beside its mean, and v^a beside light."""
        density = stored["rho"].flatten(1).mean(1).clamp_min(_TINY)
        return {"rho": density, **dict(zip(_VELOCITY, 1 / lengths, strict=True))}

    def _speed_squared(self, stage: Stage) -> Tensor:
        fluid = list(stage.stored.span("rho", "vz"))
        squared: Tensor = _moving(list(stage.curvature.g), fluid, 0.0)[1]
        return squared

    def alarm_levels(self, stage: Stage) -> dict[str, Tensor]:
        """Watch for a density that steepens, and for what only its overshoot can cause."""
        rho = stage.stored["rho"]
        crossings = stage.parameter("w").sqrt().flatten() * stage.top_frequency * stage.t.flatten()
        level = stage.system.band.roughness(rho, _LINEAR / (1 + crossings)).nan_to_num() / _STEEP
        is_negative = rho.flatten(1).amin(1) < -0.01 * rho.flatten(1).amax(1)
        is_impossible = is_negative | (self._speed_squared(stage).flatten(1).amax(1) >= 1)
        return {"fluid": level.masked_fill(is_impossible, torch.inf)}

    def require_usable(self, stage: Stage) -> None:
        """Refuse what no fluid can be."""
        w, rho = self._w(stage), stage.stored["rho"]
        if ((w < 0) | (w > 1)).any():
            raise InputError(
                "w must lie from 0 to 1, where sound is real and no faster than light."
            )
        require("rho is negative", rho >= 0)
        require("rho must be above zero if w is, but it is zero", (rho > 0) | (w == 0))
        require("the fluid is as fast as light, g_ab v^a v^b ≥ 1,", self._speed_squared(stage) < 1)


KINDS.add("fluid", Fluid)


def fluid_for(stage: Stage) -> dict[str, Tensor]:
    """Return the fluid's fields that satisfy the constraints. They are NaN where none do."""
    own = next(kind for kind in stage.system.kinds if isinstance(kind, Fluid))
    wanted = (
        own.densities(Variables(stage, stage.curvature.g))
        - stage.constraints / stage.system.couplings
    )
    (E,), S = wanted.split([1, 3])
    raised, w = (unpack(stage.curvature.local.inverse) * S).sum(1), stage.parameter("w")
    squared = (raised * S).sum(0)
    rho = 2 * (E * E - squared) / ((1 - w) * E + (((1 + w) * E) ** 2 - 4 * w * squared).sqrt())
    rho = rho.where(squared.detach().sqrt() < E, torch.nan)
    return {"rho": rho, **dict(zip(_VELOCITY, raised / (E + w * rho), strict=True))}
