"""Minimally coupled scalar fields with a potential.

With Π the derivative of φ along the unit normal:

    ∂⊥ φ = α Π        ∂⊥ Π = α (K Π - ∂V/∂φ) + ∂_a (α sqrt(g) g^ab ∂_b φ) / sqrt(g)

The spectral derivative is antisymmetric, so in this form the wave operator is self-adjoint.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import mean_square
from torch_offshell.numerics.domain.space import KINDS as SPACES
from torch_offshell.numerics.formulas.formula import Formula, Scope, is_finite
from torch_offshell.numerics.kernels.dual import Dual, slope_of, value_of
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.layout import Field, State
from torch_offshell.relativity.matter.kind import KINDS, Kind, Variables
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.parts import UNSTABLE, Alarm
from torch_offshell.relativity.riemann import invert
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import PAIRS, Components, dot, symmetric
from torch_offshell.relativity.wall_slice import Wall, WallSlice


@Kernel
def _densities(
    g: Components, gradient: Components, Pi: Components, V: Components
) -> list[Components]:
    """E = Π²/2 + |Dφ|²/2 + V and S_a = -Π ∂_a φ."""
    raised = [dot(row, gradient) for row in invert(symmetric(g))[0]]
    energy = 0.5 * (Pi[0] * Pi[0] + dot(raised, gradient)) + V[0]
    return [[energy, *(-Pi[0] * derivative for derivative in gradient)]]


@Kernel
def _stress(g: Components, gradient: Components, V: Components) -> list[Components]:
    """∂_a φ ∂_b φ + g_ab V."""
    return [[gradient[a] * gradient[b] + symmetric(g)[a][b] * V[0] for a, b in PAIRS]]


@Kernel
def _flux(inverse: Components, gradient: Components, weight: Components) -> list[Components]:
    """weight g^ab ∂_b φ."""
    return [[weight[0] * dot(row, gradient) for row in symmetric(inverse)]]


class ScalarField(Kind):
    """One of the `scalars`. Each carries an equal share of their common potential."""

    needs_connection, spaces = False, SPACES

    @classmethod
    def present_in(cls, matter: Matter) -> list[Kind]:
        """Return one for each name."""
        return [cls(name, matter) for name in matter.scalars]

    def __init__(self, name: str, matter: Matter) -> None:
        self.name, self.momentum, self._scalars = name, f"{name}_dot", matter.scalars
        self.fields = Field(name), Field(self.momentum)
        self.differentiated = (name,)
        self._formula = Formula("potential", matter.potential or "0")
        self.parameters = tuple(sorted(self._formula.names - {*matter.scalars, "kappa"}))

    def __str__(self) -> str:
        return f"the scalar {' and '.join(self._scalars)} with V = {self._formula.text}"

    def _scope(self, stage: Stage, varied: Mapping[str, Scalar]) -> Scope:
        def look_up(name: str) -> Scalar:
            if name in self._scalars:
                return varied.get(name, stage.stored[name])
            return stage.system.matter.kappa if name == "kappa" else stage.parameter(name)

        return Scope({*self._scalars, *stage.system.values, "kappa"}, look_up)

    def potential(self, stage: Stage, **varied: Scalar) -> Scalar:
        """Return the whole of V, with some fields replaced by dual numbers."""
        return self._formula(self._scope(stage, varied))

    def _share(self, stage: Stage, V: Scalar) -> Tensor | Dual:
        if isinstance(V, Dual):
            return Dual(self._share(stage, V.value), self._share(stage, V.slope))
        return torch.zeros_like(stage.stored[self.name]).add_(V, alpha=1 / len(self._scalars))

    def densities(self, variables: Variables) -> Tensor:
        """Return (E, S_a)."""
        stage = variables.stage
        V = self.potential(stage, **{name: variables.field(name) for name in self._scalars})
        own = variables.gradient(self.name), variables.field(self.momentum)
        return variables.evaluate(_densities, *own, self._share(stage, V))

    def stress(self, stage: Stage) -> Tensor:
        """Return the source of ∂t K_ab."""
        V = value_of(self._share(stage, self.potential(stage)))
        return _stress(stage.curvature.g, stage.gradient(self.name), V)[0]

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t φ and ∂t Π."""
        local, alpha, Pi = stage.curvature.reduced, stage.alpha, stage.stored[self.momentum]
        force = slope_of(self.potential(stage, **{self.name: Dual(stage.stored[self.name], 1.0)}))
        element = local.det.sqrt()
        (flux,) = _flux(local.inverse, stage.gradient(self.name), alpha * element)
        wave = stage.domain.divergence(flux) / element
        return {
            self.name: stage.advected(self.name, alpha * Pi),
            self.momentum: stage.advected(
                self.momentum, wave.addcmul(alpha, local.trace_K * Pi - force)
            ),
        }

    def wall_rates(self, stage: Stage, wall: Wall) -> dict[str, Tensor]:
        """Pull the incoming wave, Π + s^c ∂_c φ and on a sphere its falloff, towards the data's."""
        change = WallSlice(wall.here.layout, wall.here.packed - wall.data.packed)
        slope = (wall.normal * change.gradient(self.name)).sum(0)
        incoming = change[self.momentum] + slope + wall.curvature * change[self.name]
        return {self.momentum: -wall.pull * incoming}

    def anisotropic_stress(self, stage: Stage) -> Tensor:
        """Return ∂_a φ ∂_b φ."""
        nothing = torch.zeros_like(stage.stored[self.name])
        return _stress(stage.curvature.g, stage.gradient(self.name), nothing)[0]

    def boost(self, stage: Stage, velocity: Tensor) -> dict[str, Tensor]:
        """Return -v^a ∂_a φ for Π."""
        return {self.momentum: -(velocity * stage.gradient(self.name)).sum(0)}

    def scales(self, stored: State, lengths: Tensor, frequency: Tensor) -> dict[str, Tensor]:
        """Return the field's own amplitude, and that times its frequency."""
        phi, Pi = mean_square(stored.span(self.name, self.momentum)).sqrt()
        amplitude = torch.hypot(phi, Pi / frequency)
        return {self.name: amplitude, self.momentum: amplitude * frequency}

    def fault(self, stage: Stage) -> Alarm | None:
        """Say so if the potential or its slope is not real and finite."""
        V = self.potential(stage, **{self.name: Dual(stage.stored[self.name], 1.0)})
        if is_finite(V):
            return None
        field = stage.stored[self.name]
        remedy = (
            "Define it there, as with abs"
            if self._formula.source == self._formula.text
            else "Extend its table"
        )
        is_bad = ~(field + value_of(V) + slope_of(V)).isfinite()
        return Alarm(
            UNSTABLE,
            f"the potential or its slope is not real and finite at {self.name} = "
            f"{field[is_bad][0].item():.3g}, which the field reaches",
            f"{remedy}, or end the member sooner with --until",
        )

    def frequency(self, stage: Stage) -> Tensor:
        """Return α sqrt|∂²V/∂φ²|, the field's mass."""
        twice = Dual(Dual(stage.stored[self.name], 1.0), 1.0)
        squared = slope_of(slope_of(self.potential(stage, **{self.name: twice})))
        # A cusp's infinite curvature at one point is no reason for infinitely many steps.
        return (stage.alpha.square() * squared).abs().sqrt().nan_to_num(0.0, posinf=0.0)

    def require_usable(self, stage: Stage) -> None:
        """Refuse a mistaken potential, and one that is not finite or has no finite slope."""
        self._formula.checked(self._scope(stage, {self.name: Dual(stage.stored[self.name], 1.0)}))


KINDS.add("scalars", ScalarField)
