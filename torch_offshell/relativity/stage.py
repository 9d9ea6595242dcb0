"""A batch's slices at one instant, with all that the equations need to know about them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.domain.domain import SPACE
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.sums import row_dot
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.relativity.curvature import Curvature
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.parts import GaugePart, Part, Solved
from torch_offshell.relativity.riemann import invert
from torch_offshell.relativity.system import Selection, System
from torch_offshell.relativity.tensors import Components, contract, rows, symmetric

_FLAT = 1e-100
"""The unit of curvature on a single point of flat space. Its square must not underflow."""


@Kernel
def _trace(fields: Components) -> list[Components]:
    g, K = map(symmetric, rows(fields, 2))
    return [[contract(invert(g)[0], K)]]


class Variables(NamedTuple):
    """The metric and the matter's fields, as plain values or as dual numbers along a change.

    So one formula gives the densities, their rate of change, and their response to the correction.
    """

    stage: Stage
    g: Tensor | Dual
    change: State | None = None

    @property
    def is_varied(self) -> bool:
        """Whether a derivative is wanted."""
        return isinstance(self.g, Dual)

    def field(self, name: str, last: str | None = None) -> Tensor | Dual:
        """Return a field, or all from this one to the `last`."""

        def pick(state: State) -> Tensor:
            return state.span(name, last) if last else state[name]

        value = pick(self.stage.stored)
        return Dual(value, pick(self.change)) if self.change else value

    def gradient(self, name: str) -> Tensor | Dual:
        """Return ∂_a of a field."""
        value = self.stage.gradient(name)
        return Dual(value, self.stage.domain.gradient(self.change[name])) if self.change else value

    def evaluate(self, kernel: Kernel, *others: Tensor | Dual) -> Tensor:
        """Return the one result of a kernel of the metric and more, or else its derivative."""
        call: Callable[..., list[Tensor]] = kernel.tangent if self.is_varied else kernel
        return call(self.g, *others)[0]


class Stage:
    """The `stored` fields of some members at their `times`. Nothing is computed until it is used.

    By default they are the whole ensemble at t = 0.
    A gauge that prescribes the lapse or the shift does so on first use, so that each may read the
    other. One that reads its own field gets the stored value.
    """

    def __init__(
        self,
        system: System,
        packed: Tensor,
        members: Selection | None = None,
        times: Array | Tensor | None = None,
    ) -> None:
        self.system, self.domain, self.count = system, system.domain, packed.shape[1]
        self.members = members or Selection(
            torch.arange(self.count, device=packed.device), self.count
        )
        self._times = np.zeros(self.count) if times is None else times
        self.stored = State(system.layout, packed)
        self._gradients: dict[str, Tensor] = {}
        self._prescriptions: dict[str, Solved | None] = {}
        self._parameters: dict[str, Tensor] = {}
        self._pending: list[str] = []
        self._frequencies: dict[int, Tensor | None] = {}

    @cached_property
    def curvature(self) -> Curvature:
        """What follows from g_ab and K_ab."""
        return self.system.chart.curvature(self.stored)

    @cached_property
    def t(self) -> Tensor:
        """The `times`, as (member, 1, 1, 1)."""
        if isinstance(self._times, Tensor):
            return self._times
        return to_device(self._times, self.stored.packed).view(-1, 1, 1, 1)

    @property
    def times(self) -> Array:
        """The times, on the host."""
        return to_host(self._times.flatten()) if isinstance(self._times, Tensor) else self._times

    def with_geometry(self, fields: Tensor) -> Stage:
        """Return the stage that has these g_ab and K_ab instead."""
        rest = self.stored.packed[len(fields) :]
        packed = torch.cat([fields, rest]) if len(rest) else fields
        return Stage(self.system, packed, self.members, self._times)

    def parameter(self, name: str) -> Tensor:
        """Return these members' values of a parameter, as (member, 1, 1, 1)."""
        if name not in self._parameters:
            self._parameters[name] = self.system.parameter(name, self.members)
        return self._parameters[name]

    def _prescribed(self, name: str, gauge: GaugePart[Stage]) -> Solved | None:
        if name in self._pending:
            if name != self._pending[-1]:
                raise InputError(
                    "The slicing and the shift read each other, so neither can be set."
                )
            return None
        if name not in self._prescriptions:
            self._pending.append(name)
            value = gauge.prescribe(self)
            self._pending.pop()
            self._prescriptions[name] = Solved(value) if isinstance(value, Tensor) else value
        return self._prescriptions[name]

    @property
    def alpha(self) -> Tensor:
        """The lapse."""
        if "alpha" not in self.system.layout:
            return torch.ones_like(self.curvature.g[0])
        prescribed = self._prescribed("alpha", self.system.slicing)
        return prescribed.value if prescribed else self.stored["alpha"]

    @property
    def beta(self) -> Tensor:
        """The shift β^a."""
        if "beta" not in self.system.layout:
            return torch.zeros_like(self.curvature.g[:3])
        prescribed = self._prescribed("beta", self.system.shift)
        return prescribed.value if prescribed else self.stored["beta"]

    @property
    def gauge_solves(self) -> list[SolveReport]:
        """How the solves went that the gauge has needed so far."""
        return [found.report for found in self._prescriptions.values() if found and found.report]

    @cached_property
    def packed(self) -> Tensor:
        """The state, with the prescribed lapse and shift in it."""
        gauges = {"alpha": self.system.slicing, "beta": self.system.shift}
        found = {name: self._prescribed(name, gauge) for name, gauge in gauges.items()}
        replaced = {name: prescribed.value for name, prescribed in found.items() if prescribed}
        return self.stored.arranged(self.system.layout, **replaced).packed

    def field(self, name: str) -> Tensor:
        """Return a field of the state by name."""
        return getattr(self, name) if name in ("alpha", "beta") else self.stored[name]

    def gradient(self, name: str) -> Tensor:
        """Return ∂_a of a field of the state, with the new index first."""
        if name not in self._gradients:
            field, is_matter = self.field(name), name in self.system.matter_layout
            self._gradients[name] = (
                self.system.chart.lapse_gradient(field)
                if name == "alpha"
                else self.domain.gradient(field, centred=is_matter)
            )
        return self._gradients[name]

    @cached_property
    def lapse_derivatives(self) -> tuple[Tensor, Tensor]:
        """∂_a α and ∂_a ∂_b α."""
        gradient = self.gradient("alpha")
        return gradient, self.system.chart.lapse_hessian(self.alpha, gradient)

    @cached_property
    def smooth(self) -> Tensor:
        """The slice's fields in the system's chart."""
        return self.system.chart.smooth(self.packed)[: self.system.evolved.size]

    def advected(self, name: str, rate: Tensor) -> Tensor:
        """Return rate + β^a ∂_a of a field."""
        if self.system.shift.is_trivial:
            return rate
        gradient = self.gradient(name)
        beta = self.beta.view(3, *[1] * (gradient.ndim - 5), *gradient.shape[-4:])
        return rate + (beta * gradient).sum(0)

    @property
    def volume_element(self) -> Tensor:
        """sqrt(det g)."""
        return self.curvature.volume_element

    @cached_property
    def volume(self) -> Tensor:
        """The proper volume over that of the coordinate box, (member, 1, 1, 1)."""
        return self.domain.mean(self.volume_element)

    def mean(self, field: Tensor) -> Tensor:
        """Average by proper volume, giving (..., member, 1, 1, 1)."""
        return self.domain.mean(field * self.volume_element) / self.volume

    @cached_property
    def mean_K(self) -> Tensor:
        """⟨K⟩, which is negative where the slice expands."""
        return self.mean(self.curvature.local.trace_K)

    @cached_property
    def background_K(self) -> Tensor:
        """⟨K⟩, or where there are walls the K of the universe beyond the last of them."""
        if not self.system.wall_store:
            return self.mean_K
        data = self.system.wall_store.unpacked(self.stored)
        at_wall = _trace(data.span("g", "K"))[0][0, :, -1:]
        return at_wall.mean(SPACE, keepdim=True) if self.domain.varying[1:] else at_wall

    @cached_property
    def mean_alpha_K(self) -> Tensor:
        """⟨α K⟩, the rate at which the volume shrinks."""
        return self.mean(self.alpha * self.curvature.local.trace_K)

    @cached_property
    def lowest_k_squared(self) -> Tensor:
        """The k² of the longest wave that fits in the box, (member,).

        On a single point the box means nothing, and the slice's own curvature takes its place.
        """
        curvature, domain = self.curvature, self.domain
        if domain.varying:
            each = [
                curvature.mean_inverse[:, a, a] * (2 * torch.pi / domain.box[a]) ** 2
                for a in domain.varying
            ]
            return torch.stack(each).amin(0)
        matter = 0 if self.densities is None else self.system.matter.kappa * self.densities[0].abs()
        return (curvature.local.K_squared.abs() + 2 * matter).flatten() + _FLAT

    @property
    def top_k_squared(self) -> Tensor:
        """The k² of the shortest kept wave in the mean metric, (member,)."""
        diagonal = self.curvature.mean_inverse.diagonal(dim1=1, dim2=2)
        return row_dot(diagonal, self.system.band.largest_squares)

    @cached_property
    def lowest_frequency(self) -> Tensor:
        """That of the longest wave of light in the box, (member, 1, 1, 1). A point has none."""
        wave_number = self.lowest_k_squared.abs().sqrt().view(-1, 1, 1, 1) * bool(
            self.domain.varying
        )
        return (
            wave_number if self.system.slicing.is_trivial else wave_number * self.mean(self.alpha)
        )

    def frequency(self, part: Part[Stage]) -> Tensor | None:
        """Return a part's `frequency`, which is computed once."""
        if id(part) not in self._frequencies:
            self._frequencies[id(part)] = part.frequency(self)
        return self._frequencies[id(part)]

    @cached_property
    def top_frequency(self) -> Tensor:
        """That of the shortest kept waves, at the fastest speed of any part, (member,)."""
        system, inverse = self.system, self.curvature.local.inverse
        if (densities := system.densities_of_nodes) is not None:
            inverse = inverse * densities
        k_squared = system.band.top_k_squared(inverse)
        if system.has_trivial_gauge:
            return k_squared.flatten(1).amax(1).sqrt()
        speeds = (speed for part in system.parts if (speed := part.speed(self)) is not None)
        frequency = k_squared.sqrt() * reduce(torch.maximum, speeds, self.alpha.abs())
        if not system.shift.is_trivial:
            largest = system.band.largest_squares.sqrt().view(3, 1, 1, 1, 1)
            largest = largest if densities is None else largest * densities[1]
            frequency = frequency + (self.beta.abs() * largest).sum(0)
        return frequency.flatten(1).amax(1)

    def _densities(self, variables: Variables) -> Tensor | None:
        each = (kind.densities(variables) for kind in self.system.kinds)
        found = [densities for densities in each if densities is not None]
        return reduce(torch.add, found) if found else None

    @cached_property
    def densities(self) -> Tensor | None:
        """The matter's (E, S_a), or None in vacuum."""
        return self._densities(Variables(self, self.curvature.g))

    @cached_property
    def stress(self) -> Tensor | None:
        """The matter's S_ab - g_ab (S - E) / 2, or None in vacuum."""
        each = [kind.stress(self) for kind in self.system.kinds]
        return reduce(torch.add, each) if each else None

    def _with_matter(self, vacuum: Tensor, densities: Tensor | None) -> Tensor:
        if densities is None:
            return vacuum
        return torch.addcmul(vacuum, densities, self.system.couplings)

    @cached_property
    def constraints(self) -> Tensor:
        """H = K² - K_ab K^ab + R - 2κ E and M_a = D_b K^b_a - D_a K - κ S_a, stacked."""
        return self._with_matter(self.curvature.constraints, self.densities)

    def add_matter_tangent(
        self, vacuum: Tensor, of_metric: Tensor, of_matter: State | None = None
    ) -> Tensor:
        """Return `vacuum` plus the derivative of the constraints' matter terms along a change."""
        varied = Variables(self, Dual(self.curvature.g, of_metric), of_matter)
        return self._with_matter(vacuum, self._densities(varied))

    def constraint_tangent(self, change: Tensor, of_matter: State | None = None) -> Tensor:
        """Return the exact derivative of the discrete constraints along (δg, δK) and the matter."""
        vacuum = self.curvature.constraint_tangent(change)
        return self.add_matter_tangent(vacuum, change.chunk(2)[0], of_matter)
