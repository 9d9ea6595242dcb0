"""The shift that keeps the spatial coordinates harmonic."""

from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.gauges.gauge import SHIFTS, Gauge
from torch_offshell.relativity.riemann import christoffel, traced
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import AXES, Components, dot, symmetric


@Kernel
def _source(
    inverse_metric: Components, symbols: Components, lapse: Components, gradient: Components
) -> list[Components]:
    inverse, (alpha,) = symmetric(inverse_metric), lapse
    Gamma = traced(christoffel(symbols), inverse)
    return [[alpha * (alpha * Gamma[a] - dot(inverse[a], gradient)) for a in AXES]]


class HarmonicShift(Gauge):
    """∂t β^a - β^b ∂_b β^a = α² g^bc Γ^a_bc - α D^a α, which suits harmonic slicing."""

    dissipates = True

    def rates(self, stage: Stage) -> dict[str, Tensor]:
        """Return ∂t β^a."""
        local = stage.curvature.local
        (source,) = _source(local.inverse, local.Gamma, stage.alpha, stage.gradient("alpha"))
        return {"beta": stage.advected("beta", source)}


SHIFTS.add("harmonic", HarmonicShift())
