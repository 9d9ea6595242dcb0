"""York's equations for any lapse and shift, and the constraint evolution that they imply."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.grid import Grid
from torch_offshell.numerics.kernels import Kernel
from torch_offshell.relativity.curvature import christoffel, contracted
from torch_offshell.relativity.gauges import Gauge
from torch_offshell.relativity.geometry import Curvature, Geometry, Selection
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    dot,
    rows,
    symmetric,
)

ExactSolution = Callable[[Tensor, Array], Tensor]
"""Gives the state (g, K, α, β) of the members with these indices at these times."""


@Kernel
def _with_lapse(
    geodesic: Components,
    lapse: Components,
    gradient: Components,
    hessian: Components,
    symbols: Components,
) -> list[Components]:
    """∂⊥ g_ab = -2 α K_ab and ∂⊥ K_ab = α (K K_ab - 2 K_ac K^c_b + R_ab) - D_a D_b α."""
    (alpha,), Gamma = lapse, christoffel(symbols)
    DD_alpha = [rows(hessian)[a][b] - dot(Gamma[a][b], gradient) for a, b in PAIRS]
    g_rate, K_rate = rows([alpha * rate for rate in geodesic], 2)
    return [g_rate + [rate - term for rate, term in zip(K_rate, DD_alpha, strict=True)]]


@Kernel
def _lie_derivative(
    tensor: Components, gradient: Components, beta: Components, beta_gradient: Components
) -> list[Components]:
    """L_β T_ab = β^c ∂_c T_ab + T_cb ∂_a β^c + T_ac ∂_b β^c."""
    T, dT, d_beta = symmetric(tensor), [symmetric(r) for r in rows(gradient)], rows(beta_gradient)
    return [
        [
            dot(beta, [dT[c][a][b] for c in AXES]) + dot(T[b], d_beta[a]) + dot(T[a], d_beta[b])
            for a, b in PAIRS
        ]
    ]


@Kernel
def _constraint_sources(
    constraints: Components, inverse: Components, trace_K: Components, symbols: Components
) -> list[Components]:
    """The undifferentiated terms, 2 K H - 2 Γ_a M^a and K M_a, and the flux of H, -2 M^a."""
    (H, *M), (K,), Gamma_trace = constraints, trace_K, contracted(christoffel(symbols))
    flux = [-2 * dot(row, M) for row in symmetric(inverse)]
    return [[2 * K * H + dot(Gamma_trace, flux)] + [K * M[a] for a in AXES], flux]


class Stage:
    """A batch's state at one instant, with its gauge applied.

    The state is (g, K), 12 components, followed by (α, β) unless the gauge is trivial. `times`
    holds each member's time.
    """

    def __init__(
        self, grid: Grid, gauge: Gauge, state: Tensor, members: Selection, times: Array
    ) -> None:
        self.grid, self.gauge, self.members, self.times = grid, gauge, members, times
        self.curvature = Curvature(grid, state[:12])
        self.state = state
        lapse_and_shift = None
        if not gauge.is_trivial:
            stored = state[12:]
            lapse_and_shift = gauge.prescribe(
                stored, Geometry(self.curvature, stored, members, times)
            )
            if lapse_and_shift is not stored:
                self.state = torch.cat([state[:12], lapse_and_shift])
        self.geometry = Geometry(self.curvature, lapse_and_shift, members, times)

    @cached_property
    def _lapse_gradient(self) -> Tensor:
        return self.grid.gradient(self.geometry.alpha)

    @cached_property
    def _shift_gradient(self) -> Tensor:
        return self.grid.gradient(self.geometry.beta)

    def field_rates(self) -> Tensor:
        """Return York's ∂t (g, K)."""
        curvature = self.curvature
        rates = curvature.geodesic_rates
        if self.gauge.has_lapse:
            gradient = self._lapse_gradient
            hessian = self.grid.gradient(gradient)
            (rates,) = _with_lapse(rates, self.geometry.alpha, gradient, hessian, curvature.Gamma)
        if self.gauge.has_shift:
            g, K = curvature.fields.split(6)
            shift = self.geometry.beta, self._shift_gradient
            along_g = _lie_derivative(g, curvature.metric_gradient, *shift)
            along_K = _lie_derivative(K, self.grid.gradient(K), *shift)
            rates = rates + torch.cat(along_g + along_K)
        return rates

    def lapse_rate(self) -> Tensor | None:
        """Return ∂t α, if the slicing evolves the lapse."""
        if self.gauge.evolution is None:
            return None
        alpha = self.geometry.alpha
        rate = -alpha * alpha * self.gauge.evolution.f(alpha) * self.curvature.trace_K
        if self.gauge.has_shift:
            rate = rate + (self.geometry.beta * self._lapse_gradient).sum(0)
        return rate

    def constraint_rates(self) -> Tensor:
        """Return the old ∂t (H, M_a), from the continuum identities.

        ∂t H   = 2 α K H - 2 α D_a M^a - 4 M^a ∂_a α + L_β H
        ∂t M_a = α K M_a - H ∂_a α - α ∂_a H / 2 + L_β M_a
        """
        curvature, grid = self.curvature, self.grid
        constraints = curvature.constraints
        H, M = constraints[0], constraints[1:]
        rates, flux = _constraint_sources(
            constraints, curvature.inverse, curvature.trace_K, curvature.Gamma
        )
        grid.add_divergence(rates[0], flux)
        rates[1:].sub_(grid.gradient(H), alpha=0.5)
        if self.gauge.has_lapse:
            rates = self.geometry.alpha * rates
            rates[0].add_((flux * self._lapse_gradient).sum(0), alpha=2)
            rates[1:].sub_(H * self._lapse_gradient)
        if self.gauge.has_shift:
            rates.add_((self.geometry.beta[:, None] * grid.gradient(constraints)).sum(0))
            rates[1:].add_((self._shift_gradient * M).sum(1))
        return rates
