"""The connection, the Ricci tensor and the constraints, point by point.

Second derivatives enter only as divergences. Each quantity is therefore given as a source and a
flux, and equals source + ∂_c flux^c.
"""

from torch_offshell.numerics.dual import duals
from torch_offshell.numerics.kernels import Kernel, Scalar
from torch_offshell.relativity.tensors import (
    AXES,
    Components,
    Matrix,
    contract,
    define,
    dot,
    flat,
    product,
    rows,
    store,
    symmetric,
    total,
)


class LocalGeometry:
    """What g_ab, K_ab and ∂_c g_ab determine at one point."""

    def __init__(self, fields: Components, metric_gradient: Components) -> None:
        g, self.K = symmetric(fields[:6]), symmetric(fields[6:])
        dg = [symmetric(row) for row in rows(metric_gradient)]

        def cofactor(a: int, b: int) -> Scalar:
            i, j, k, m = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
            return g[i][k] * g[j][m] - g[i][m] * g[j][k]

        cofactors = define(cofactor)
        self.det = dot(g[0], cofactors[0])
        reciprocal = 1 / self.det
        self.inverse = inverse = define(lambda a, b: cofactors[a][b] * reciprocal)

        def lowered(d: int, a: int, b: int) -> Scalar:
            """Γ_dab = (∂_a g_bd + ∂_b g_ad - ∂_d g_ab) / 2, without the terms that cancel."""
            if d in (a, b):
                return 0.5 * dg[a + b - d][d][d]
            if a == b:
                return dg[a][a][d] - 0.5 * dg[d][a][a]
            return 0.5 * (dg[a][b][d] + dg[b][a][d] - dg[d][a][b])

        low = define(lambda a, b: [lowered(d, a, b) for d in AXES])
        # Γ^c_ab, Γ_a = Γ^c_ca, and Γ^c_ad Γ^d_bc
        self.Gamma = Gamma = [define(lambda a, b, c=c: dot(inverse[c], low[a][b])) for c in AXES]  # type: ignore[misc]
        self.Gamma_trace = [total(Gamma[c][c][a] for c in AXES) for a in AXES]
        self.Gamma_squared = define(
            lambda a, b: trace_of_product([G[a] for G in Gamma], [G[b] for G in Gamma], a == b)
        )
        # K^a_b, K, and K_ab K^ab
        self.K_mixed = product(inverse, self.K)
        self.trace_K = total(self.K_mixed[a][a] for a in AXES)
        self.K_squared = trace_of_product(self.K_mixed, self.K_mixed, True)

    def ricci(self) -> tuple[Matrix, list[Matrix]]:
        """R_ab = Γ_c Γ^c_ab - Γ^c_ad Γ^d_bc + ∂_c (Γ^c_ab - δ^c_(a Γ_b))."""
        source = define(
            lambda a, b: (
                dot(self.Gamma_trace, [G[a][b] for G in self.Gamma]) - self.Gamma_squared[a][b]
            )
        )
        return source, _subtract_trace(self.Gamma, self.Gamma_trace)

    def constraints(self) -> tuple[Components, Components]:
        """H = K² - K_ab K^ab + R and M_a = D_b (K^b_a - δ^b_a K).

        R = g^ab (Γ^c_ad Γ^d_bc - Γ_a Γ_b) + ∂_c (g^ab Γ^c_ab - g^cb Γ_b).
        """
        raised = [dot(self.inverse[c], self.Gamma_trace) for c in AXES]
        R = contract(self.inverse, self.Gamma_squared) - dot(raised, self.Gamma_trace)
        H = self.trace_K * self.trace_K - self.K_squared + R
        M = connection_terms(self.K_mixed, self.Gamma, self.Gamma_trace)
        flux = [
            [contract(self.inverse, self.Gamma[c]) - raised[c]]
            + [K - self.trace_K if a == c else K for a, K in enumerate(self.K_mixed[c])]
            for c in AXES
        ]
        return [H, *M], flat(flux)


def trace_of_product(left: Matrix, right: Matrix, same: bool = False) -> Scalar:
    """Return left^c_d right^d_c. If the two are the `same`, a third of the terms repeat."""
    if same:
        return contract(left, [[right[d][c] for d in AXES] for c in AXES])
    return total(left[c][d] * right[d][c] for c in AXES for d in AXES)


def connection_terms(T: Matrix, Gamma: list[Matrix], Gamma_trace: Components) -> Components:
    """D_b T^b_a - ∂_b T^b_a = Γ_b T^b_a - Γ^c_ab T^b_c."""
    return [
        dot(Gamma_trace, [row[a] for row in T]) - trace_of_product([G[a] for G in Gamma], T)
        for a in AXES
    ]


def _subtract_trace(symbols: list[Matrix], trace: Components) -> list[Matrix]:
    """Return symbols^c_ab - δ^c_(a trace_b)."""
    half = [0.5 * component for component in trace]

    def component(c: int, a: int, b: int) -> Scalar:
        if c not in (a, b):
            return symbols[c][a][b]
        return symbols[c][a][b] - (trace[c] if a == b else half[a + b - c])

    return [define(lambda a, b, c=c: component(c, a, b)) for c in AXES]  # type: ignore[misc]


def christoffel(ricci_flux: Components) -> tuple[list[Matrix], Components]:
    """Recover Γ^c_ab and Γ_a from the Ricci flux, whose trace is -Γ_a. It is stored in their place."""
    flux = [symmetric(row) for row in rows(ricci_flux)]
    trace = [total(flux[c][c][a] for c in AXES) for a in AXES]
    return _subtract_trace(flux, trace), [-component for component in trace]


@Kernel
def local_terms(fields: Components, metric_gradient: Components) -> list[Components]:
    """Everything that a stage needs from (g, K), in one pass over the points.

    It includes the source of York's equations at unit lapse,
    ∂t g_ab = -2 K_ab and ∂t K_ab = K K_ab - 2 K_ac K^c_b + R_ab.
    """
    local = LocalGeometry(fields, metric_gradient)
    K, K_mixed = local.K, local.K_mixed
    R, ricci_flux = local.ricci()
    K_rate = define(
        lambda a, b: local.trace_K * K[a][b] - 2 * dot(K[a], [row[b] for row in K_mixed]) + R[a][b]
    )
    return [
        store(local.inverse),
        [local.det, local.trace_K, local.K_squared],
        [-2 * component for component in store(K)] + store(K_rate),
        flat([store(flux) for flux in ricci_flux]),
        *local.constraints(),
    ]


@Kernel
def constraint_tangent_terms(
    fields: Components, metric_gradient: Components, change: Components, change_gradient: Components
) -> list[Components]:
    """The derivative of the constraints' source and flux along a `change` of (g, K)."""
    local = LocalGeometry(duals(fields, change), duals(metric_gradient, change_gradient))
    return [[component.slope for component in part] for part in local.constraints()]
