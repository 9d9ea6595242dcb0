"""The connection, the Ricci tensor and the constraints, point by point.

The curvature comes from the Riemann tensor with all indices down, whose second derivatives act on
g_ab alone. The textbook ∂Γ^c_ab would differentiate products with g^ab, and the aliasing of those
feeds an instability at the edge of the kept band.
"""

import itertools

from torch_offshell.numerics.domain.derivatives import Term
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    SLOTS,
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


def _plane(i: int) -> tuple[int, int]:
    """The antisymmetric pair of indices that is dual to i."""
    return (i + 1) % 3, (i + 2) % 3


# In three dimensions R_abcd is a symmetric tensor (i, j) of planes. Each of its six components
# takes one derivative along c and one along d. Listed in this cyclic way, each axis gets four.
_RIEMANN_TERMS = [(axis, i, j) for axis in AXES for j in _plane(axis) for i in (j, (j + 1) % 3)]


def _bracket(axis: int, i: int, j: int) -> Term:
    """One of those in 2 R_abcd = ∂_c [∂_b g_ad - ∂_a g_bd] + ∂_d [∂_a g_bc - ∂_b g_ac] + ..."""
    (a, b), (c, d) = _plane(i), _plane(j)
    dg = [symmetric(row) for row in rows(list(range(18)))]
    plus, minus = (dg[b][a][d], dg[a][b][d]) if axis == c else (dg[a][b][c], dg[b][a][c])
    return Term(SLOTS[i][j], axis, plus, minus)


SECOND_DERIVATIVES = tuple(sorted(itertools.starmap(_bracket, _RIEMANN_TERMS)))
"""The linear part of 2 R_abcd, in terms of the components of ∂_c g_ab."""


def invert(g: Matrix) -> tuple[Matrix, Scalar]:
    """Return g^ab and det g."""

    def cofactor(i: int, j: int) -> Scalar:
        (a, b), (c, d) = _plane(i), _plane(j)
        return g[a][c] * g[b][d] - g[a][d] * g[b][c]

    cofactors = define(cofactor)
    det = dot(g[0], cofactors[0])
    reciprocal = 1 / det
    return define(lambda a, b: cofactors[a][b] * reciprocal), det


class LocalGeometry:
    """What g_ab, K_ab and the metric's derivatives determine at one point.

    The `second` ones are the six `SECOND_DERIVATIVES`.
    """

    def __init__(self, fields: Components, gradient: Components, second: Components) -> None:
        g, self.K = map(symmetric, rows(fields, 2))
        dg = [symmetric(row) for row in rows(gradient)]
        inverse, self.det = invert(g)
        self.inverse = inverse

        def first_kind(d: int, a: int, b: int) -> Scalar:
            """Γ_dab = (∂_a g_bd + ∂_b g_ad - ∂_d g_ab) / 2, without the terms that cancel."""
            if d in (a, b):
                return 0.5 * dg[a + b - d][d][d]
            if a == b:
                return dg[a][a][d] - 0.5 * dg[d][a][a]
            return 0.5 * (dg[a][b][d] + dg[b][a][d] - dg[d][a][b])

        low = define(lambda a, b: [first_kind(d, a, b) for d in AXES])
        self.Gamma = Gamma = define(lambda a, b: [dot(inverse[c], low[a][b]) for c in AXES])

        def riemann(i: int, j: int) -> Scalar:
            """R_abcd = (second derivatives) + Γ_ebc Γ^e_ad - Γ_ebd Γ^e_ac."""
            if j == i + 1:
                i, j = j, i
            (a, b), (c, d) = _plane(i), _plane(j)
            linear = second[SLOTS[i][j]]
            return 0.5 * linear + dot(low[b][c], Gamma[a][d]) - dot(low[b][d], Gamma[a][c])

        self._riemann = riemanns = define(riemann)
        self.R = 2 * contract(g, riemanns) * (1 / self.det)
        # K^a_b, K, and K_ab K^ab
        self.K_mixed = mixed = product(inverse, self.K)
        self.trace_K = total(mixed[a][a] for a in AXES)
        self.K_squared = contract(mixed, [list(column) for column in zip(*mixed, strict=True)])

    def ricci(self, i: int, j: int) -> Scalar:
        """R_ij = g^cd R_cidj."""
        (a, b), (c, d), up, R = _plane(i), _plane(j), self.inverse, self._riemann
        return up[a][c] * R[b][d] + up[b][d] * R[a][c] - up[a][d] * R[b][c] - up[b][c] * R[a][d]

    def geodesic_rates(self) -> Components:
        """York's equations, the paper's (6), at unit lapse and zero shift.

        ∂t g_ab = -2 K_ab and ∂t K_ab = K K_ab - 2 K_ac K^c_b + R_ab.
        """
        K, K_mixed = self.K, self.K_mixed
        return [-2 * component for component in store(K)] + [
            self.trace_K * K[a][b] - 2 * dot(K[a], [row[b] for row in K_mixed]) + self.ricci(a, b)
            for a, b in PAIRS
        ]

    def constraints(self) -> tuple[Components, Components]:
        """The paper's (7): H = K² - K_ab K^ab + R, and M_a as source_a + ∂_b flux^b_a."""
        H = self.trace_K * self.trace_K - self.K_squared + self.R
        flux = [
            [K - self.trace_K if a == b else K for a, K in enumerate(self.K_mixed[b])] for b in AXES
        ]
        return [H, *connection_terms(self.K_mixed, self.Gamma)], flat(flux)


def christoffel(stored: Components) -> Matrix:
    """View the 18 stored symbols Γ^c_ab as Gamma[a][b][c]."""
    return symmetric(rows(stored, 6))


def contracted(Gamma: Matrix) -> Components:
    """Γ_a = Γ^c_ac."""
    return [total(Gamma[a][c][c] for c in AXES) for a in AXES]


def traced(Gamma: Matrix, inverse: Matrix) -> Components:
    """Γ^a = g^bc Γ^a_bc."""
    return [contract(inverse, [[symbols[a] for symbols in row] for row in Gamma]) for a in AXES]


def trace_of_product(left: Matrix, right: Matrix) -> Scalar:
    """Return left[b][c] right[c][b]."""
    return total(left[b][c] * right[c][b] for b in AXES for c in AXES)


def connection_terms(T: Matrix, Gamma: Matrix) -> Components:
    """D_b T^b_a - ∂_b T^b_a = Γ_b T^b_a - Γ^c_ab T^b_c."""
    trace = contracted(Gamma)
    return [
        dot(trace, [row[a] for row in T]) - total(dot(Gamma[a][b], T[b]) for b in AXES)
        for a in AXES
    ]


@Kernel
def local_terms(fields: Components, gradient: Components, second: Components) -> list[Components]:
    """Everything that a stage needs from (g, K), in one pass over the points."""
    local = LocalGeometry(fields, gradient, second)
    return [
        store(local.inverse),
        flat(store(local.Gamma)),
        [local.det, local.trace_K, local.K_squared],
        local.geodesic_rates(),
        *local.constraints(),
    ]


@Kernel
def geodesic_terms(
    fields: Components, gradient: Components, second: Components
) -> list[Components]:
    """The rates of `local_terms` alone, which is a quarter of the memory to write."""
    return [LocalGeometry(fields, gradient, second).geodesic_rates()]


@Kernel
def reduced_terms(fields: Components, gradient: Components, second: Components) -> list[Components]:
    """Those, with g^ab, det g and K, which is all that a wave equation needs."""
    local = LocalGeometry(fields, gradient, second)
    return [store(local.inverse), [local.det, local.trace_K], local.geodesic_rates()]


@Kernel
def constraint_terms(
    fields: Components, gradient: Components, second: Components
) -> list[Components]:
    """The constraints of `local_terms` alone."""
    return list(LocalGeometry(fields, gradient, second).constraints())


@Kernel
def curvature_and_shear(
    fields: Components, gradient: Components, second: Components
) -> list[Components]:
    """R_ab, A_ab, and R with A_ab A^ab. None is a difference of terms of the size of K²."""
    local, g = LocalGeometry(fields, gradient, second), symmetric(fields[:6])
    shear = define(lambda a, b: local.K[a][b] - g[a][b] * local.trace_K / 3)
    mixed = product(local.inverse, shear)
    ricci = [local.ricci(a, b) for a, b in PAIRS]
    return [ricci, store(shear), [local.R, abs(trace_of_product(mixed, mixed))]]
