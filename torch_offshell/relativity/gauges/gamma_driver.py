"""The shift that drives the conformal metric's coordinates towards harmonic ones."""

from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.gauges.gauge import SHIFTS, Gauge
from torch_offshell.relativity.riemann import christoffel, contracted, traced
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import AXES, Components, dot, symmetric


@Kernel
def _connection(inverse_metric: Components, symbols: Components) -> list[Components]:
    """Γ̃^a / (det g)^(1/3) = g^bc Γ^a_bc + g^ab Γ^c_bc / 3."""
    inverse, Gamma = symmetric(inverse_metric), christoffel(symbols)
    whole, volume = traced(Gamma, inverse), contracted(Gamma)
    return [[whole[a] + dot(inverse[a], volume) / 3 for a in AXES]]


class GammaDriver(Gauge):
    """∂t β^a - β^b ∂_b β^a = 3 Γ̃^a / 4 - damping β^a, for the metric of unit determinant."""

    dissipates = True
    parameters = {"damping": 1.0}  # noqa: RUF012 (never changed)

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t β^a."""
        local = stage.curvature.local
        driving = 0.75 * local.det ** (1 / 3) * _connection(local.inverse, local.Gamma)[0]
        return {"beta": stage.advected("beta", driving - stage.parameter("damping") * stage.beta)}

    def speed(self, stage: Stage) -> Tensor:
        """Its waves cross the conformal metric at unit speed, whatever the lapse."""
        return stage.curvature.local.det ** (1 / 6)

    def frequency(self, stage: Stage) -> Tensor:
        """Return the damping."""
        return stage.parameter("damping")

    def require_usable(self, stage: Stage) -> None:
        """Refuse a damping that would amplify."""
        if (stage.parameter("damping") < 0).any():
            raise InputError("damping must not be negative.")


SHIFTS.add("gamma-driver", GammaDriver())
