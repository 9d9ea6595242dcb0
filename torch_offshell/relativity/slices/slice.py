"""Initial data and results as users hold them: full tensors, the member first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.chebyshev import ChebyshevAxis
from torch_offshell.numerics.domain.fourier_band import band_of
from torch_offshell.numerics.domain.space import Box, Shape, Space, as_shape
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.numerics.domain.walled import domain_of
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.checks import as_field, is_positive_definite, require
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.relativity.slices.symmetry import require_spherical
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System


class Slice:
    """An ensemble of slices on one grid, in float64.

    `g` and `K` are tensors or arrays of the shape (3, 3, nx, ny, nz), `alpha` is (nx, ny, nz) and
    `beta`, with its index up, is (3, nx, ny, nz). Each may have a leading member axis, and always
    has one as an attribute. The lapse defaults to 1 and the shift to 0. `box` holds the periods.

    `matter` says what fills the box, and `fields` holds its fields by name, each shaped like the
    lapse and zero by default. The attribute `origin` is None, except that built-in data keeps its
    own gauge and its exact solution there.

    `space`, `extent` and `stretch` are the settings of those names. `x` gives the nodes.
    """

    g: Tensor
    K: Tensor
    alpha: Tensor
    beta: Tensor
    fields: dict[str, Tensor]
    box: Box
    space: str
    extent: tuple[float, float] | None
    stretch: float | None

    def __init__(
        self,
        g: ArrayLike | Tensor,
        K: ArrayLike | Tensor,
        alpha: ArrayLike | Tensor | None = None,
        beta: ArrayLike | Tensor | None = None,
        box: float | Sequence[float] = 2 * math.pi,
        *,
        matter: Matter | None = None,
        fields: Mapping[str, ArrayLike | Tensor] | None = None,
        space: str = "torus",
        extent: float | Sequence[float] | None = None,
        stretch: float | None = None,
    ) -> None:
        self._place(Space.of(box, space, extent, stretch))
        self.origin: Origin | None = None
        self.matter = (matter or Matter()).completed(fields or ())
        known = [field.name for field in self.matter.layout().fields]
        for name in (fields or {}).keys() - known:
            raise unknown("field of the matter", name, known)
        given = {"g": g, "K": K, "alpha": alpha, "beta": beta, **(fields or {})}
        arrays = {"g": as_field("g", g, 2, None)}
        for name, rank, default, _ in self.matter.slice_layout().fields[1:]:
            value = given.get(name)
            value = arrays["g"].new_full((3,) * rank, default) if value is None else value
            arrays[name] = as_field(name, value, rank, arrays["g"])
        counts = {name: len(array) for name, array in arrays.items()}
        counts |= {name: value.numel() for name, value in self.matter.values.items()}
        count = max(counts.values())
        if set(counts.values()) - {1, count}:
            raise InputError(f"The fields have different numbers of members: {counts}.")
        require("g is not positive definite", is_positive_definite(arrays["g"].movedim(0, 2)))
        self._hold({name: array.expand(count, *array.shape[1:]) for name, array in arrays.items()})
        if space_of(self).is_spherical:
            require_spherical(to_state(self), system_of(self).domain)
        space_of(self).shape(self.n)
        if known:
            system = system_of(self)
            stage = Stage(system, system.start(to_state(self)).detach())
            for kind in system.kinds:
                kind.require_usable(stage)

    def _place(self, space: Space) -> None:
        self.box, self.space, self.extent, self.stretch = vars(space).values()

    def _hold(self, arrays: Mapping[str, Tensor]) -> None:
        self.g, self.K, self.alpha, self.beta = (arrays[n] for n in ("g", "K", "alpha", "beta"))
        self.fields = {field.name: arrays[field.name] for field in self.matter.layout().fields}

    def __len__(self) -> int:
        return len(self.g)

    def __repr__(self) -> str:
        matter = f", matter={self.matter!r}" if self.matter.kinds() else ""
        return f"Slice(members={len(self)}, n={self.n}, box={self.box}{matter})"

    @property
    def n(self) -> Shape:
        """The number of points on each axis."""
        return as_shape(self.g.shape[-3:])

    @property
    def x(self) -> Tensor:
        """The nodes along x, (nx,)."""
        return domain_of(self.n, space_of(self), self.g.device).axes[0].nodes

    def resample(self, n: int | Sequence[int]) -> Slice:
        """Return these slices on another grid, by spectral interpolation."""
        arrays = resampled(to_state(self), space_of(self), n).to_arrays()
        return checked_slice(arrays, space_of(self), self.matter, self.origin)


def space_of(data: Slice) -> Space:
    """Return a slice's space."""
    return Space(data.box, data.space, data.extent, data.stretch)


def resampled(state: State, space: Space, n: int | Sequence[int]) -> State:
    """Return a state on another grid."""
    packed, shape = state.packed, space.shape(n)
    if space.extent and shape[0] != packed.shape[2]:
        nodes = ChebyshevAxis(shape[0], space, packed.device).nodes
        even, odd = (
            packed.movedim(2, -1)
            @ ChebyshevAxis(packed.shape[2], space, packed.device, parity).interpolation(nodes).T
            for parity in (1, -1)
        )
        is_odd = to_device(state.layout.is_odd, packed, torch.bool).view(-1, 1, 1, 1, 1)
        packed = torch.where(is_odd, odd, even).movedim(-1, 2)
    return State(state.layout, resample(packed, shape))


def arrays_of(data: Slice) -> dict[str, Tensor]:
    """Return all of a slice's fields by name."""
    return {"g": data.g, "K": data.K, "alpha": data.alpha, "beta": data.beta, **data.fields}


def one_member(data: Slice, index: int) -> Slice:
    """Return a slice of just this member, with its own parameters."""
    if not 0 <= index < len(data):
        raise InputError(f"There is no member {index}: they run from 0 to {len(data) - 1}.")
    values = {name: v.expand(len(data))[index] for name, v in data.matter.values.items()}
    arrays = {name: array[index : index + 1] for name, array in arrays_of(data).items()}
    return unchecked_slice(arrays, space_of(data), data.matter.with_values(values))


def origin_of(data: Slice) -> Origin:
    """Return the data's own origin, or else one that keeps its lapse and shift."""
    return data.origin or Origin.keeping(data.alpha, data.beta)


def system_of(data: Slice, removed: int = 0) -> System:
    """Return the equations of the data's matter on its grid, with no gauge."""
    return System(band_of(domain_of(data.n, space_of(data), data.g.device), removed), data.matter)


def each_member(data: Slice, removed: int = 0) -> Iterator[Stage]:
    """Yield the stage of each member by itself, with no gauge."""
    system = system_of(data, removed)
    for index, packed in enumerate(system.start(to_state(data)).split(1, dim=1)):
        yield Stage(
            system, packed, Selection(torch.full((1,), index, device=packed.device), len(data))
        )


def to_state(data: Slice) -> State:
    """Pack all of a slice's fields."""
    return State.from_arrays(data.matter.slice_layout(), arrays_of(data))


def checked_slice(
    arrays: Mapping[str, Tensor], space: Space, matter: Matter, origin: Origin | None = None
) -> Slice:
    """Make a slice of fields by name, checked like a user's."""
    fields = {field.name: arrays[field.name] for field in matter.layout().fields}
    g, K, alpha, beta = (arrays[name] for name in ("g", "K", "alpha", "beta"))
    data = Slice(g, K, alpha, beta, space.box, matter=matter, fields=fields, **space.settings())
    data.origin = origin
    return data


def unchecked_slice(
    arrays: Mapping[str, Tensor], space: Space, matter: Matter, origin: Origin | None = None
) -> Slice:
    """Wrap fields that the solver produced, and has therefore checked already."""
    data = Slice.__new__(Slice)
    data.matter, data.origin = matter, origin
    data._place(space)
    data._hold(arrays)
    return data
