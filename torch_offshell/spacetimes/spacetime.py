"""The description of a built-in spacetime."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.domain.space import Shape
from torch_offshell.registry import Registry

Component = Tensor | float


class Fields(NamedTuple):
    """A slice whose components broadcast to (member, nx, ny, nz).

    `g` and `K` are in the order xx, xy, xz, yy, yz, zz. `matter` has its fields by name.
    """

    g: Sequence[Component]
    K: Sequence[Component]
    alpha: Component = 1.0
    beta: Sequence[Component] = (0.0, 0.0, 0.0)
    matter: Mapping[str, Component] = {}


def diagonal(xx: Component, yy: Component, zz: Component) -> list[Component]:
    """Return a diagonal tensor's six components."""
    return [xx, 0.0, 0.0, yy, 0.0, zz]


FLAT = diagonal(1.0, 1.0, 1.0)
ZERO = diagonal(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Spacetime:
    """A family of initial data, with the settings that suit it.

    Attributes:
        fields: `fields(grid, t, **parameters)` returns `Fields`. `t` is the time since the start,
            a host array (member,), and each parameter is a tensor (member, 1, 1, 1).
        parameters: The names that can be swept, with their defaults.
        slicings: The slicings in which `fields` is the solution, the default first.
        shifts: The same for the shift.
        varies: Whether the fields vary along each axis on which `n` has several points.
        is_exact: Whether `fields` holds at every t, and not only at t = 0.
        directions: For a wave, the values of the `direction` that `fields` also takes, the default
            first. A wave's default grid has `n[0]` points on each axis that it crosses.
        potential: That of its scalar field, if it has one.
        bounds: Open intervals in which parameters must lie.
        spaces: The kinds of space that it can fill, the default first.
        extent: The default extent, in units of the parameter `mass`.
        is_static: Whether `fields` is the same at every t.
        noise: The default amplitude of the noise.
    """

    fields: Callable[..., Fields]
    n: Shape
    box: float = 1.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    slicings: tuple[str, ...] = ("geodesic", "fixed")
    shifts: tuple[str, ...] = ("zero", "fixed")
    varies: bool = True
    is_exact: bool = True
    directions: tuple[str, ...] = ()
    potential: str | None = None
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    noise: float = 0.0
    spaces: tuple[str, ...] = ("torus", "slab")
    extent: tuple[float, float] | None = None
    is_static: bool = False


SPACETIMES: Registry[Spacetime] = Registry("data", __package__)
