"""What we add to the paper's (14) and (15): matter, and a fifth unknown.

The matter's fields are left alone, but its densities change with the metric, which adds to the
factors of Φ. The unknown τ changes the trace of K_ab, by adding g_ab τ / 3 to (15b). That adds
4 K τ / 3 to (14a), and -2 ∂_a τ / 3 to (14b).
"""

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.brown_lowe import LinearisedConstraints, equation_14, equation_15
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import AXES, Components, total

_DIAGONAL = (1, 6, 11)
"""Where the flux has (LW)^a_a."""


def _shifted(flux: Components, change: Components) -> Components:
    return [each + change[0] if place in _DIAGONAL else each for place, each in enumerate(flux)]


def _operator(unknowns: Components, *others: Components) -> list[Components]:
    (of_H, *of_M), flux = equation_14(unknowns[:4], *others)
    momentum_flux = others[3]  # K^c_a - δ^c_a K, whose trace is -2 K.
    for tau in unknowns[4:]:
        of_H = of_H - (2 / 3) * tau * total(momentum_flux[4 * a] for a in AXES)
        flux = _shifted(flux, [-(2 / 3) * tau])
    return [[of_H, *of_M], flux]


def _new_rates(*arguments: Components) -> list[Components]:
    old_rates, fields, trace_K, unknowns, flux = arguments
    # The flux has -2 τ / 3 already.
    flux = _shifted(flux, unknowns[4:]) if unknowns[4:] else flux
    return equation_15(old_rates, fields, trace_K, unknowns, flux)


class ExtendedConstraints(LinearisedConstraints):
    """The same with matter, for u = (Φ, W_a) or (Φ, W_a, τ)."""

    operator, new_rates = Kernel(_operator), Kernel(_new_rates)

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        if stage.system.kinds:
            self.factors = stage.add_matter_tangent(self.factors, 4 * stage.curvature.g)
