"""The derivatives of g_ab and K_ab, by the chain rule from those of u = log g and w = Dlog[α K].

A Fourier series has the same absolute error everywhere, which ruins a metric that spans decades. u
and w stay moderate. With the eigenvalues exp(l) of g, and components in its eigenframe,

    ∂_p g_ij = exp[l_i, l_j] ∂_p u_ij
    ∂_p ∂_q g_ij = exp[l_i, l_j] ∂_p ∂_q u_ij + Σ_k exp[l_i, l_k, l_j] (∂_p u_ik ∂_q u_kj + p ↔ q)

where the square brackets are divided differences.
"""

import itertools
from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.eigenframe import Eigenframe
from torch_offshell.relativity.riemann import SECOND_DERIVATIVES, invert
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    Matrix,
    define,
    dot,
    flat,
    product,
    rows,
    store,
    symmetric,
    total,
)

_HALVINGS = 22
_TRIPLES = list(itertools.combinations_with_replacement(AXES, 3))


def _differences(values: Components) -> tuple[Matrix, dict[tuple[int, ...], Scalar]]:
    """Return exp[l_i, l_j] and exp[l_i, l_k, l_j], from exp(l).

    They are found for l / 2²², where they are means, and doubled back by Leibniz's rule for a
    square. All its terms are positive, so equal eigenvalues need no special case.
    """
    levels = [values]
    for _ in range(_HALVINGS):
        levels.append([each.sqrt() for each in levels[-1]])
    e = levels[-1]
    first = define(lambda i, j: 0.5 * (e[i] + e[j]))
    second: dict[tuple[int, ...], Scalar] = {
        (i, k, j): (e[i] + e[k] + e[j]) * (1 / 6) for i, k, j in _TRIPLES
    }
    for e, squares in itertools.pairwise(reversed(levels)):
        for i, k, j in _TRIPLES:
            doubled = 0.25 * ((e[i] + e[j]) * second[i, k, j] + first[i][k] * first[k][j])
            second[i, k, j] = 0.5 * squares[i] if i == j else doubled
        first = symmetric(
            [squares[i] if i == j else 0.5 * (e[i] + e[j]) * first[i][j] for i, j in PAIRS]
        )
    return first, second


class _Exponential:
    """The derivatives of u ↦ exp(u) at one point. Its methods take components in the eigenframe."""

    def __init__(self, values: Components, vectors: Components) -> None:
        self._V, (self.first, self._second) = rows(vectors), _differences(values)
        self._transposed = [list(column) for column in zip(*self._V, strict=True)]

    @staticmethod
    def _turned(V: Matrix, tensor: Matrix) -> Matrix:
        half = product(V, tensor)
        return define(lambda a, b: dot(half[a], V[b]))

    def into(self, stored: Components) -> Matrix:
        return self._turned(self._transposed, symmetric(stored))

    def back(self, tensor: Matrix) -> Components:
        return store(self._turned(self._V, tensor))

    def once(self, along: Matrix) -> Components:
        return self.back(define(lambda i, j: self.first[i][j] * along[i][j]))

    def twice(self, p: Matrix, q: Matrix, both: Matrix) -> Components:
        def component(i: int, j: int) -> Scalar:
            terms = (
                self._second[*sorted((i, k, j))] * (p[i][k] * q[k][j] + q[i][k] * p[k][j])
                for k in AXES
            )
            return self.first[i][j] * both[i][j] + total(terms)

        return self.back(define(component))


@Kernel
def _of_metric(
    values: Components, vectors: Components, du: Components, ddu: Components
) -> list[Components]:
    """∂_c g_ab, followed by the `SECOND_DERIVATIVES`."""
    exp = _Exponential(values, vectors)
    dU, hessian = [exp.into(row) for row in rows(du)], [rows(row) for row in rows(ddu)]
    ddg = define(lambda p, q: exp.twice(dU[p], dU[q], exp.into(hessian[p][q])))
    second: Components = [0.0] * 6
    for result, axis, plus, minus in SECOND_DERIVATIVES:
        second[result] = second[result] + (flat(ddg[axis])[plus] - flat(ddg[axis])[minus])
    return [flat([exp.once(each) for each in dU]) + second]


@Kernel
def _dlog(values: Components, vectors: Components, tensor: Components) -> list[Components]:
    exp = _Exponential(values, vectors)
    own = exp.into(tensor)
    return [exp.back(define(lambda i, j: own[i][j] / exp.first[i][j]))]


@Kernel
def _dexp(values: Components, vectors: Components, tensor: Components) -> list[Components]:
    exp = _Exponential(values, vectors)
    return [exp.once(exp.into(tensor))]


@Kernel
def _of_change(
    values: Components, vectors: Components, du: Components, w: Components, dw: Components
) -> list[Components]:
    """∂_c of Dexp[w]."""
    exp = _Exponential(values, vectors)
    own = exp.into(w)
    pairs = zip(rows(du), rows(dw), strict=True)
    return [flat([exp.twice(exp.into(of_u), own, exp.into(of_w)) for of_u, of_w in pairs])]


@Kernel
def _divergence(fields: Components, of_g: Components, of_K: Components) -> list[Components]:
    """∂_b K^b_a - ∂_a K."""
    g, K = map(symmetric, rows(fields, 2))
    inverse = invert(g)[0]
    mixed, slopes = product(inverse, K), []
    for dg, dK in zip(rows(of_g), rows(of_K), strict=True):
        moved = product(symmetric(dg), mixed)
        slopes.append(
            product(inverse, [[symmetric(dK)[a][b] - moved[a][b] for b in AXES] for a in AXES])
        )
    return [[total(slopes[b][b][a] - slopes[a][b][b] for b in AXES if b != a) for a in AXES]]


def through(frame: Eigenframe, kernel: Kernel, *fields: Tensor) -> Tensor:
    """Return the one result of a kernel of the eigenframe."""
    return frame(lambda *arguments: kernel(*arguments)[0], *fields)


def dlog(frame: Eigenframe, change: Tensor) -> Tensor:
    """Return the change of log g that goes with a change of g."""
    return through(frame, _dlog, change)


def dexp(frame: Eigenframe, change: Tensor) -> Tensor:
    """Undo `dlog`."""
    return through(frame, _dexp, change)


class LogCurvature(Curvature):
    """The same results, with derivatives by the chain rule. The `lapse` only weights K_ab."""

    def __init__(self, domain: Domain, fields: Tensor, lapse: Tensor) -> None:
        super().__init__(domain, fields)
        self._lapse, self.frame = lapse, Eigenframe(self.g)

    @cached_property
    def _du(self) -> Tensor:
        return self.domain.gradient(self.frame.mapped(torch.log), centred=True)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        found = through(self.frame, _of_metric, self._du, self.domain.gradient(self._du))
        return found[:18].unflatten(0, (3, 6)), found[18:]

    @cached_property
    def K_gradient(self) -> Tensor:
        """∂_c K_ab."""
        w = dlog(self.frame, self._lapse * self.K)
        dw, of_lapse = (self.domain.gradient(each, centred=True) for each in (w, self._lapse.log()))
        weighted = through(self.frame, _of_change, self._du, w, dw).unflatten(0, (3, 6))
        return weighted / self._lapse - of_lapse[:, None] * self.K

    @cached_property
    def constraints(self) -> Tensor:
        """(H, M_x, M_y, M_z) without the matter's terms."""
        source = self.local.constraint_source
        (divergence,) = _divergence(self.fields, self.metric_gradient, self.K_gradient)
        return torch.cat([source[:1], source[1:] + divergence])
