"""What a user's law, gauge or observable is told about the slice."""

from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import unknown
from torch_offshell.numerics.device import to_device
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack


class Geometry:
    """What a law or a gauge function is told about the slice. Treat every tensor as read-only.

    Tensor indices come first, so `geometry.g[a, b]` is a scalar field, and a scalar field
    broadcasts against any tensor. Scalar fields are (member, nx, ny, nz). The members are those
    being stepped together, which may be any part of the ensemble: see `per_member`.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage = stage

    @property
    def g(self) -> Tensor:
        """The metric g_ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._stage.curvature.g)

    @property
    def K(self) -> Tensor:
        """The extrinsic curvature K_ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._stage.curvature.K)

    @property
    def inverse_metric(self) -> Tensor:
        """The inverse metric g^ab, (3, 3, member, nx, ny, nz)."""
        return unpack(self._stage.curvature.local.inverse)

    @property
    def det_g(self) -> Tensor:
        """The determinant of the metric."""
        return self._stage.curvature.local.det

    @property
    def trace_K(self) -> Tensor:
        """The trace g^ab K_ab."""
        return self._stage.curvature.local.trace_K

    @property
    def alpha(self) -> Tensor:
        """The lapse."""
        return self._stage.alpha

    @property
    def beta(self) -> Tensor:
        """The shift β^a, (3, member, nx, ny, nz)."""
        return self._stage.beta

    @property
    def t(self) -> Tensor:
        """Each member's time, (member, 1, 1, 1)."""
        return self._stage.t

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        """The coordinates x, y and z, each shaped to broadcast against a field."""
        return self._stage.domain.coordinates

    def field(self, name: str) -> Tensor:
        """Return a field of the matter, such as `phi` or `rho`."""
        layout = self._stage.system.matter_layout
        if name not in layout:
            raise unknown("field of the matter", name, (field.name for field in layout.fields))
        return self._stage.field(name)

    def mean(self, field: Tensor) -> Tensor:
        """Average by proper volume, giving (..., member, 1, 1, 1)."""
        return self._stage.mean(field)

    def gradient(self, field: Tensor) -> Tensor:
        """Return the spectral partial derivatives ∂_a field, with the new index first."""
        return self._stage.domain.gradient(field)

    def divergence(self, field: Tensor) -> Tensor:
        """Return ∂_a field[a], with partial derivatives."""
        return self._stage.domain.divergence(field)

    def per_member(self, values: ArrayLike | Tensor) -> Tensor:
        """Pick these members' entries from one value for each member of the whole ensemble.

        The result is (member, 1, 1, 1). A single value serves all members.
        """
        like = self._stage.curvature.fields
        tensor = values.to(like) if isinstance(values, Tensor) else to_device(values, like)
        return self._stage.members.pick(tensor)
