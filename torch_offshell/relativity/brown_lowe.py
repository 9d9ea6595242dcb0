"""Brown and Lowe's modified equations, under their numbers in arXiv:gr-qc/0606008.

At each stage, the method

1. forms the source Λ of (12), from the law and from the constraints' old rates, (8);
2. solves the linearised constraints (14) for Φ and W_a, which `correction/` does;
3. adds the terms of (15) to York's equations (6).

`methods/paper.py` takes these three steps. (6) is in `adm.py`, the constraints (7) are in
`riemann.py`, the data (16) is in `spacetimes/paper.py`, and the law (17) is `decay` in `laws.py`.

A divergence D_c F^c is written as ∂_c F^c plus terms with the connection, so each formula returns a
source and a flux, point by point, and the domain differentiates the flux.
"""

from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.laws import Law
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
def _equation_8(
    constraints: Components, inverse: Components, trace_K: Components, symbols: Components
) -> list[Components]:
    """The undifferentiated terms, 2 K H - 2 Γ_a M^a and K M_a, and the flux of H, -2 M^a."""
    (H, *M), (K,), Gamma_trace = constraints, trace_K, contracted(christoffel(symbols))
    flux = [-2 * dot(row, M) for row in symmetric(inverse)]
    return [[2 * K * H + dot(Gamma_trace, flux)] + [K * M[a] for a in AXES], flux]


def old_constraint_rates(stage: Stage) -> Tensor:
    """Return (8), what York's equations do to the constraints.

    ∂t H   = 2 α K H - 2 α D_a M^a - 4 M^a ∂_a α + L_β H
    ∂t M_a = α K M_a - H ∂_a α - α ∂_a H / 2 + L_β M_a
    """
    local, domain, constraints = stage.curvature.local, stage.domain, stage.constraints
    H, M = constraints[0], constraints[1:]
    rates, flux = _equation_8(constraints, local.inverse, local.trace_K, local.Gamma)
    domain.add_divergence_(rates[0], flux)
    rates[1:].sub_(domain.gradient(H), alpha=0.5)
    if not stage.system.slicing.is_trivial:
        rates = stage.alpha * rates
        rates[0].add_((flux * stage.gradient("alpha")).sum(0), alpha=2)
        rates[1:].sub_(H * stage.gradient("alpha"))
    if not stage.system.shift.is_trivial:
        rates.add_((stage.beta[:, None] * domain.gradient(constraints)).sum(0))
        rates[1:].add_((stage.gradient("beta") * M).sum(1))
    return rates


def source(stage: Stage, law: Law, old_rates: Tensor) -> Tensor:
    """Return (12): Λ = (∂t of the constraints by the law) - (their ∂t by York's equations)."""
    return law.rates(stage.constraints, stage).sub_(old_rates)


@Kernel
def _factors_of_Phi(
    constraints: Components, K_squared: Components, K_gradient: Components
) -> list[Components]:
    """-(4 K² - 12 K_ab K^ab + 4 R) and -6 (D^b K_ab - D_a K / 3), written with H and M_a."""
    H, *M = constraints
    return [[-4 * (H - 2 * K_squared[0]), *(-6 * M[a] - 4 * K_gradient[a] for a in AXES)]]


def equation_14(
    unknowns: Components,
    gradient: Components,
    inverse_metric: Components,
    symbols: Components,
    momentum_flux: Components,
    factors: Components,
) -> list[Components]:
    """The linearised constraints, with the flux (-8 D^c Φ, (LW)^c_a).

    Λ_0 = -8 D² Φ - 2 K^ab (LW)_ab - (4 K² - 12 K_ab K^ab + 4 R) Φ                      (14a)
    Λ_a = D^b (LW)_ab - 6 (D^b K_ab - D_a K / 3) Φ                                      (14b)

    where (LW)_ab = D_a W_b + D_b W_a - 2 g_ab D_c W^c / 3, as under (10).
    """
    (Phi, *W), du, inverse = unknowns, rows(gradient), symmetric(inverse_metric)
    Gamma = christoffel(symbols)
    strain = define(lambda a, b: du[a][1 + b] + du[b][1 + a] - 2 * dot(Gamma[a][b], W))
    LW = product(inverse, strain)
    third_of_trace = total(LW[a][a] for a in AXES) * (1 / 3)
    for a in AXES:
        LW[a][a] = LW[a][a] - third_of_trace
    Phi_flux = [-8 * dot(row, [du[a][0] for a in AXES]) for row in inverse]
    # The flux of M_a is K^c_a - δ^c_a K. Against the trace-free LW it counts as K^c_a.
    sources = [
        dot(contracted(Gamma), Phi_flux) - 2 * trace_of_product(rows(momentum_flux), LW),
        *connection_terms(LW, Gamma),
    ]
    return [
        [each + factor * Phi for each, factor in zip(sources, factors, strict=True)],
        flat([[Phi_flux[c], *LW[c]] for c in AXES]),
    ]


def equation_15(
    old_rates: Components,
    fields: Components,
    trace_K: Components,
    unknowns: Components,
    flux: Components,
) -> list[Components]:
    """The new equations of motion.

    ∂t g_ab = (old right-hand side) + 4 g_ab Φ                                          (15a)
    ∂t K_ab = (old right-hand side) + (LW)_ab - 2 (K_ab - K g_ab) Φ                     (15b)
    """
    (g, K), LW = map(symmetric, rows(fields, 2)), [row[1:] for row in rows(flux)]
    twice, four_times = 2 * unknowns[0], 4 * unknowns[0]
    terms = [g[a][b] * four_times for a, b in PAIRS] + [
        dot(g[a], [row[b] for row in LW]) - (K[a][b] - trace_K[0] * g[a][b]) * twice
        for a, b in PAIRS
    ]
    return [[rate + term for rate, term in zip(old_rates, terms, strict=True)]]


class LinearisedConstraints:
    """(14) and (15) on one slice, for the unknowns u = (Φ, W_a), as (4, member, nx, ny, nz)."""

    operator, new_rates = Kernel(equation_14), Kernel(equation_15)

    def __init__(self, stage: Stage) -> None:
        self.stage, self.curvature = stage, stage.curvature
        local = stage.curvature.local
        K_gradient = stage.domain.gradient(local.trace_K)
        (self.factors,) = _factors_of_Phi(stage.curvature.constraints, local.K_squared, K_gradient)

    def apply(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the right-hand sides of (14), L u, and the flux that `correct` needs."""
        local, domain = self.curvature.local, self.stage.domain
        geometry = local.inverse, local.Gamma, local.momentum_flux, self.factors
        result, flux = self.operator(unknowns, domain.gradient(unknowns[:4]), *geometry)
        return domain.add_divergence_(result, flux.unflatten(0, (3, 4))), flux

    def correct(self, old_rates: Tensor | None, unknowns: Tensor, flux: Tensor) -> Tensor:
        """Return the new ∂t (g, K) of (15), or without any old rates the added terms alone."""
        old_rates = flux.new_zeros(12, 1, 1, 1, 1) if old_rates is None else old_rates
        geometry = self.curvature.fields, self.curvature.local.trace_K
        return self.new_rates(old_rates, *geometry, unknowns, flux)[0]
