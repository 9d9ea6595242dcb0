"""What a kind of matter is: its stress-energy, and its own right-hand side."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.registry import Registry
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.part import Part

if TYPE_CHECKING:
    from torch_offshell.relativity.matter.matter import Matter
    from torch_offshell.relativity.stage import Stage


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
        return Dual(value, self.stage.grid.gradient(self.change[name])) if self.change else value

    def evaluate(self, kernel: Kernel, *others: Tensor | Dual) -> Tensor:
        """Return the one result of a kernel of the metric and more, or else its derivative."""
        call: Callable[..., list[Tensor]] = kernel.tangent if self.is_varied else kernel
        return call(self.g, *others)[0]


class Kind(Part, ABC):
    """A kind of matter. The equations of gravity never ask which they have.

    Attributes:
        parameters: The names that it reads by `stage.parameter`.
        needs_connection: Whether its rates need more of the curvature than `Curvature.brief`.
    """

    parameters: tuple[str, ...] = ()
    needs_connection = True

    @abstractmethod
    def densities(self, variables: Variables) -> Tensor | None:
        """Return the normal observer's (E, S_a), or their derivative. None stands for zero."""

    @abstractmethod
    def stress(self, stage: Stage) -> Tensor:
        """Return S_ab - g_ab (S - E) / 2."""

    def anisotropic_stress(self, stage: Stage) -> Tensor | None:
        """Return S_ab up to a multiple of g_ab, best without a large one. None stands for zero."""
        return self.stress(stage)

    def boost(self, stage: Stage, velocity: Tensor) -> dict[str, Tensor]:
        """Return the first-order change of its fields that sets it moving at a uniform v^a."""
        return {}

    def require_usable(self, stage: Stage) -> None:
        """Refuse initial data that this matter cannot have."""


KINDS: Registry[Callable[[Matter], Sequence[Kind]]] = Registry("matter", __package__)
"""Each entry returns those of its kind that a description of the matter asks for."""
