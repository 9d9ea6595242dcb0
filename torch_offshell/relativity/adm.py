"""York's equations, the paper's (6), for any lapse and shift and with matter."""

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.relativity.dissipation import dissipation
from torch_offshell.relativity.layout import GEOMETRY, Layout, State
from torch_offshell.relativity.parts import Part
from torch_offshell.relativity.riemann import christoffel
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    dot,
    rows,
    symmetric,
)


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


def _geodesic_rates(stage: Stage) -> list[Tensor]:
    """Return ∂t (g, K) at unit lapse and zero shift, in pieces that are still to be joined."""
    curvature, system = stage.curvature, stage.system
    if not system.has_trivial_gauge or any(kind.needs_connection for kind in system.kinds):
        rates = curvature.local.geodesic_rates
    elif system.matter_layout.size:
        rates = curvature.reduced.geodesic_rates
    else:
        rates = curvature.geodesic_rates()
    if stage.stress is None:
        return [rates]
    of_g, of_K = rates.chunk(2)
    return [of_g, of_K.add(stage.stress, alpha=-system.matter.kappa)]


def field_rates(stage: Stage) -> Tensor:
    """Return York's ∂t (g, K). Matter adds -α κ (S_ab - g_ab (S - E) / 2) to ∂t K_ab."""
    curvature, system = stage.curvature, stage.system
    rates = joined(*_geodesic_rates(stage))
    if not system.slicing.is_trivial:
        gradient, hessian = stage.lapse_derivatives
        (rates,) = _with_lapse(rates, stage.alpha, gradient, hessian, curvature.local.Gamma)
    if not system.shift.is_trivial:
        shift = stage.beta, stage.gradient("beta")
        along_g = _lie_derivative(curvature.g, curvature.metric_gradient, *shift)
        along_K = _lie_derivative(curvature.K, curvature.K_gradient, *shift)
        rates = rates + torch.cat(along_g + along_K)
    if system.dissipates:
        rates = rates + dissipation(stage, Layout(GEOMETRY))
    return rates


def matter_rates(stage: Stage) -> State | None:
    """Return ∂t of the matter's fields, if it has any."""
    return _rates_of(stage, stage.system.matter_layout, [*stage.system.kinds])


def gauge_rates(stage: Stage) -> list[Tensor]:
    """Return ∂t of the gauge's fields, as a list that is empty if it has none."""
    system = stage.system
    rates = _rates_of(stage, system.gauge_layout, [system.slicing, system.shift])
    return [rates.packed] if rates else []


def joined(*pieces: Tensor) -> Tensor:
    """Return ∂t of the whole state, or of a part, from its pieces."""
    return torch.cat(pieces) if len(pieces) > 1 else pieces[0]


def all_rates(stage: Stage) -> Tensor:
    """Return ∂t of the whole state, where there are no walls."""
    pieces = _geodesic_rates(stage) if stage.system.has_trivial_gauge else [field_rates(stage)]
    matter = matter_rates(stage)
    return joined(*pieces, *([matter.packed] if matter else []), *gauge_rates(stage))


def _rates_of(stage: Stage, layout: Layout, parts: list[Part[Stage]]) -> State | None:
    if not layout.size:
        return None
    rates = State.of(layout, stage.curvature.g[0], (part.rates(stage) for part in parts))
    if stage.system.dissipates:
        rates.packed.add_(dissipation(stage, layout))
    return rates
