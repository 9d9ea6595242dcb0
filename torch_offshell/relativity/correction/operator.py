"""The paper's linearised constraints, and the terms that their solution adds to York's equations.

The unknowns are u = (Φ, W_a) or (Φ, W_a, τ), and (LW)_ab = D_a W_b + D_b W_a - 2 g_ab D_c W^c / 3.
"""

import itertools

from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.riemann import (
    christoffel,
    connection_terms,
    contracted,
    trace_of_product,
)
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    define,
    dot,
    flat,
    product,
    rows,
    symmetric,
    total,
)


@Kernel
def _operator_terms(
    unknowns: Components,
    gradient: Components,
    inverse_metric: Components,
    symbols: Components,
    momentum_flux: Components,
    potentials: Components,
) -> list[Components]:
    """The operator as source + ∂_c flux^c, where flux^c = (-8 D^c Φ, (LW)^c_a - 2 δ^c_a τ / 3)."""
    (Phi, *W), du, inverse = unknowns[:4], rows(gradient), symmetric(inverse_metric)
    Gamma = christoffel(symbols)
    strain = define(lambda a, b: du[a][1 + b] + du[b][1 + a] - 2 * dot(Gamma[a][b], W))
    LW = product(inverse, strain)
    third_of_trace = total(LW[a][a] for a in AXES) * (1 / 3)
    for a in AXES:
        LW[a][a] = LW[a][a] - third_of_trace
    Phi_flux = [-8 * dot(row, [du[a][0] for a in AXES]) for row in inverse]
    # The flux of M_a is K^c_a - δ^c_a K. Against the trace-free LW it counts as K^c_a.
    K_mixed = rows(momentum_flux)
    sources = [
        dot(contracted(Gamma), Phi_flux) - 2 * trace_of_product(K_mixed, LW),
        *connection_terms(LW, Gamma),
    ]
    for tau in unknowns[4:]:
        sources[0] = sources[0] - (2 / 3) * tau * total(K_mixed[a][a] for a in AXES)
        for a in AXES:
            LW[a][a] = LW[a][a] - (2 / 3) * tau
    return [
        [source + potential * Phi for source, potential in zip(sources, potentials, strict=True)],
        flat([[Phi_flux[c], *LW[c]] for c in AXES]),
    ]


def _terms(
    fields: Components, trace_K: Components, unknowns: Components, flux: Components
) -> list[Components]:
    """B u: 4 g_ab Φ for ∂t g_ab, and (LW)_ab - 2 (K_ab - K g_ab) Φ + g_ab τ / 3 for ∂t K_ab."""
    (g, K), LW = map(symmetric, rows(fields, 2)), [row[1:] for row in rows(flux)]
    for tau, a in itertools.product(unknowns[4:], AXES):
        LW[a][a] = LW[a][a] + tau  # The flux has -2 τ / 3 already.
    twice, four_times = 2 * unknowns[0], 4 * unknowns[0]
    terms = [g[a][b] * four_times for a, b in PAIRS] + [
        dot(g[a], [row[b] for row in LW]) - (K[a][b] - trace_K[0] * g[a][b]) * twice
        for a, b in PAIRS
    ]
    return [terms]


_correction = Kernel(_terms)


@Kernel
def _corrected(rates: Components, *arguments: Components) -> list[Components]:
    return [[rate + term for rate, term in zip(rates, *_terms(*arguments), strict=True)]]


@Kernel
def _potentials(
    constraints: Components, K_squared: Components, K_gradient: Components
) -> list[Components]:
    H, *M = constraints
    return [[-4 * (H - 2 * K_squared[0]), *(-6 * M[a] - 4 * K_gradient[a] for a in AXES)]]


class LinearisedConstraints:
    """The operator L on one slice.

        (L u)_0 = -8 D² Φ - 2 K^ab (LW)_ab - (4 K² - 12 K_ab K^ab + 4 R) Φ + 4 K τ / 3
        (L u)_a = D^b (LW)_ab - 6 (D^b K_ab - D_a K / 3) Φ - 2 ∂_a τ / 3

    `potentials` holds the four factors of Φ, written with the constraints. The matter's fields are
    left alone, but its densities change with the metric, which adds to those factors.
    """

    def __init__(self, stage: Stage) -> None:
        self.curvature = curvature = stage.curvature
        self.lowest_k_squared = stage.lowest_k_squared
        K_gradient = curvature.grid.gradient(curvature.local.trace_K)
        (self.potentials,) = _potentials(
            curvature.constraints, curvature.local.K_squared, K_gradient
        )
        if stage.system.kinds:
            self.potentials = stage.add_matter_tangent(self.potentials, 4 * curvature.g)

    def apply(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """Return L u, and the flux that `correct` needs, for u of (4 or 5, member, nx, ny, nz)."""
        local, grid = self.curvature.local, self.curvature.grid
        source, flux = _operator_terms(
            unknowns,
            grid.gradient(unknowns[:4]),
            local.inverse,
            local.Gamma,
            local.momentum_flux,
            self.potentials,
        )
        return grid.add_divergence_(source, flux.unflatten(0, (3, 4))), flux

    def correct(self, rates: Tensor | None, unknowns: Tensor, flux: Tensor) -> Tensor:
        """Return ∂t (g, K) with the correction added, or without any `rates` that alone."""
        arguments = self.curvature.fields, self.curvature.local.trace_K, unknowns, flux
        return (_correction(*arguments) if rates is None else _corrected(rates, *arguments))[0]
