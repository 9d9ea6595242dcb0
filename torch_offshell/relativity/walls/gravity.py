"""The terms that a wall adds to ∂t (g, K), which docs/walls.md explains.

Each pulls an incoming field towards its value on the wall's data. s is the outward unit normal, and
q_ab = g_ab - s_a s_b.
"""

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.riemann import invert
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    Matrix,
    contract,
    define,
    dot,
    rows,
    store,
    symmetric,
)


class _Frame:
    """The normal of a surface of constant x that faces towards `sign`."""

    def __init__(self, g: Matrix, sign: Scalar) -> None:
        self.inverse, self.det = invert(g)
        self.root = self.inverse[0][0].sqrt()
        self.lower = [sign / self.root, 0.0, 0.0]
        self.upper = [each * self.lower[0] for each in self.inverse[0]]
        self.q = define(lambda a, b: g[a][b] - self.lower[a] * self.lower[b])

    def tangential(self, vector: Components) -> Components:
        """q_a^c v_c."""
        return [vector[0] - self.lower[0] * dot(self.upper, vector), vector[1], vector[2]]


@Kernel
def incoming(
    fields: Components,
    gradient: Components,
    lapse: Components,
    lapse_gradient: Components,
    sign: Components,
) -> list[Components]:
    """V_ab = K_ab - s^c ∂_c g_ab / 2 + s^c ∂_(a g_b)c / 4; K, s^c ∂_c ln α and det g; and s^a."""
    (g, K), dg = map(symmetric, rows(fields, 2)), [symmetric(row) for row in rows(gradient)]
    frame = _Frame(g, sign[0])
    s = frame.upper
    V = [
        K[a][b]
        - 0.5 * dot(s, [dg[c][a][b] for c in AXES])
        + 0.125 * (dot(s, dg[a][b]) + dot(s, dg[b][a]))
        for a, b in PAIRS
    ]
    return [V, [contract(frame.inverse, K), dot(s, lapse_gradient) / lapse[0], frame.det], s]


@Kernel
def penalties(
    metric: Components,
    sign: Components,
    waves: Components,
    constraints: Components,
    others: Components,
) -> list[Components]:
    """Return the terms from -c ΔV_ab / w, from the weighted ΔH and ΔM_a, and from two normal ones.

    The `others` are the factors of s_a s_b in ∂t g_ab and in ∂t K_ab.
    """
    frame, V, (H, *M) = _Frame(symmetric(metric), sign[0]), symmetric(waves), constraints
    s, q = frame.lower, frame.q
    half = [frame.tangential(row) for row in V]
    along = [frame.tangential([row[a] for row in half]) for a in AXES]
    half_trace = 0.5 * contract(frame.inverse, along)
    scalar, vector = 0.5 * dot(frame.upper, M) - 0.25 * H, frame.tangential(M)
    of_K = define(
        lambda a, b: (
            along[a][b]
            + (scalar - half_trace) * q[a][b]
            + (others[1] - 2 * scalar) * (s[a] * s[b])
            - (s[a] * vector[b] + s[b] * vector[a])
        )
    )
    return [[others[0] * (s[a] * s[b]) for a, b in PAIRS] + store(of_K)]
