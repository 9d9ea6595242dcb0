"""The variables in which a state is smooth, and so is filtered, interpolated and judged."""

from functools import cached_property

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import SPACE
from torch_offshell.numerics.domain.space import Shape
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.numerics.domain.transverse import wave_vectors
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.eigenframe import Eigenframe
from torch_offshell.relativity.layout import Layout, State
from torch_offshell.relativity.logarithm import LogCurvature, dexp, dlog
from torch_offshell.relativity.riemann import invert
from torch_offshell.relativity.tensors import Components, store, symmetric

_STRENGTH, _POWER = 3, 32


class Chart:
    """The stored fields themselves."""

    def __init__(self, band: Band, layout: Layout) -> None:
        self._band, self._layout = band, layout

    def curvature(self, stored: State) -> Curvature:
        """Return what follows from g_ab and K_ab."""
        return Curvature(self._band.domain, stored.geometry)

    def lapse_gradient(self, lapse: Tensor) -> Tensor:
        """Return ∂_a α."""
        return self._band.domain.gradient(lapse)

    def lapse_hessian(self, lapse: Tensor, gradient: Tensor) -> Tensor:
        """Return ∂_a ∂_b α."""
        return self._band.domain.gradient(gradient)

    def smooth(self, packed: Tensor) -> Tensor:
        """Return a state in these variables."""
        return packed

    def stored(self, smooth: Tensor) -> Tensor:
        """Undo `smooth`."""
        return smooth

    def resampled(self, packed: Tensor, shape: Shape) -> Tensor:
        """Return a state on another grid."""
        if packed.shape[-3:] == shape:
            return packed
        return self.stored(resample(self.smooth(packed), shape))

    def cleaned(self, packed: Tensor) -> Tensor:
        """Return a state as a leg begins with it."""
        return self._band.cleaned(packed)

    def filtered(self, change: Tensor) -> Tensor:
        """Return what is kept of a change of the state, or of its g_ab and K_ab."""
        return self._band.filter(change)

    def advanced(self, packed: Tensor, increment: Tensor, step: Tensor) -> Tensor:
        """Return the state after a step."""
        return packed + self.filtered(increment)


@Kernel
def _inverse(g: Components) -> list[Components]:
    return [store(invert(symmetric(g))[0])]


class LogChart(Chart):
    """log g, Dlog[α K] and ln α. The second is not filtered, since that is fatal."""

    def _lapse(self, state: State) -> Tensor:
        return state["alpha"] if "alpha" in self._layout else torch.ones_like(state.packed[0])

    def _replaced(self, state: State, **fields: Tensor) -> Tensor:
        return state.arranged(self._layout, **fields).packed

    def curvature(self, stored: State) -> Curvature:
        """Return it with derivatives by the chain rule."""
        return LogCurvature(self._band.domain, stored.geometry, self._lapse(stored))

    def lapse_gradient(self, lapse: Tensor) -> Tensor:
        """Return it from that of ln α."""
        return lapse * super().lapse_gradient(variation(lapse.log()))

    def lapse_hessian(self, lapse: Tensor, gradient: Tensor) -> Tensor:
        """Return it from that of ln α."""
        of_log = gradient / lapse
        return lapse * super().lapse_hessian(lapse, of_log) + gradient * of_log[:, None]

    def smooth(self, packed: Tensor) -> Tensor:
        """Return a state in these variables."""
        state = State(self._layout, packed)
        frame, lapse = Eigenframe(state["g"]), self._lapse(state)
        return self._replaced(
            state, g=frame.mapped(torch.log), K=dlog(frame, lapse * state["K"]), alpha=lapse.log()
        )

    def stored(self, smooth: Tensor) -> Tensor:
        """Undo `smooth`."""
        state = State(self._layout, smooth)
        g = Eigenframe(state["g"], is_positive=False).mapped(torch.exp)
        lapse = state["alpha"].exp() if "alpha" in self._layout else self._lapse(state)
        return self._replaced(state, g=g, K=dexp(Eigenframe(g), state["K"]) / lapse, alpha=lapse)

    def _but_geometry(self, whole: Tensor, others: Tensor) -> Tensor:
        given = State(self._layout, whole)
        return self._replaced(
            State(self._layout, others), g=given["g"], K=given["K"], alpha=self._lapse(given)
        )

    def cleaned(self, packed: Tensor) -> Tensor:
        """Leave g_ab, K_ab and α as they are."""
        return self._but_geometry(packed, super().cleaned(packed))

    def filtered(self, change: Tensor) -> Tensor:
        """Leave the change of g_ab, K_ab and α as it is."""
        return change if len(change) == 12 else self._but_geometry(change, super().filtered(change))

    @cached_property
    def _edge(self) -> tuple[Tensor, Tensor]:
        """Return the band's mask and Σ_a (k_a / its largest)³², on the modes of `rfftn`."""
        domain = self._band.domain
        largest = self._band.largest_squares.sqrt().clamp_min(1e-300).view(3, 1, 1, 1)
        shares = (wave_vectors(domain).abs() / largest)[..., : domain.shape[2] // 2 + 1]
        return (shares < 1 + 1e-9).all(0).double(), (shares.clamp_max(1) ** _POWER).sum(0)

    @repeated
    def advanced(self, packed: Tensor, increment: Tensor, step: Tensor) -> Tensor:
        """Damp log g and ln α by exp(-3 h ω Σ_a (k_a / its largest)³²), at the top frequency ω."""
        state, (mask, edge) = State(self._layout, packed + self.filtered(increment)), self._edge
        domain, lapse = self._band.domain, self._lapse(state)
        if not domain.varying:
            return state.packed
        k_squared = self._band.top_k_squared(_inverse(state["g"])[0])
        frequency = (lapse * k_squared.sqrt()).amax(SPACE, keepdim=True)
        logs = torch.cat([Eigenframe(state["g"]).mapped(torch.log), lapse.log()[None]])
        lost = 1 - mask * (-_STRENGTH * step * frequency * edge).exp()
        modes = torch.fft.rfftn(variation(logs), dim=SPACE) * lost
        logs = logs - torch.fft.irfftn(modes, domain.shape, dim=SPACE)
        g = Eigenframe(logs[:6], is_positive=False).mapped(torch.exp)
        return self._replaced(state, g=g, alpha=logs[6].exp())
