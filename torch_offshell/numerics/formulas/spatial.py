"""The coordinates, derivatives and reductions that a formula on a grid may use."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import SPACE, Domain, safe_root
from torch_offshell.numerics.domain.spectra import power_spectrum
from torch_offshell.numerics.formulas.functions import (
    ANY_NUMBER,
    POINTWISE,
    ArgumentError,
    Function,
)
from torch_offshell.numerics.kernels.rules import Scalar

COORDINATES = ("x", "y", "z", "Lx", "Ly", "Lz")
WEIGHTED = ("mean", "rms", "std")
"""The functions that need the volume element."""
_EMPTY_SHELL = (
    "the grid and its filter keep no mode of this shell. Raise --n, or ask for a lower one."
)


def coordinates(domain: Domain) -> dict[str, Scalar]:
    """Return the values of `COORDINATES`."""
    return dict(zip(COORDINATES, (*domain.coordinates, *domain.box), strict=True))


def as_field(value: Scalar, domain: Domain) -> Tensor:
    """Broadcast a formula's value over the grid, as (..., member or 1, nx, ny, nz)."""
    tensor = value if isinstance(value, Tensor) else domain.coordinates[0].new_full((), value)
    return tensor.expand(*(tensor.shape[:-3] or [1]), *domain.shape)


def spatial_functions(band: Band, mean: Callable[[Tensor], Tensor]) -> dict[str, Function]:
    """Return the functions that look beyond one point. `mean` keeps the grid's dimensions."""
    domain = band.domain
    field = partial(as_field, domain=domain)

    def derivative(axis: int, value: Scalar) -> Tensor:
        return domain.partial(field(value), axis)

    def laplacian(value: Scalar) -> Tensor:
        return domain.divergence(domain.gradient(field(value), centred=True))

    def rms(value: Scalar) -> Tensor:
        return safe_root(mean(field(value).square()))

    def extreme(name: str, value: Scalar, *other: Scalar) -> Scalar:
        if other:
            return POINTWISE[name].call(value, *other)
        return getattr(field(value), f"a{name}")(SPACE, keepdim=True)

    def power(value: Scalar, shell: Scalar) -> Tensor:
        if not (isinstance(shell, float) and shell.is_integer() and shell > 0):
            raise ArgumentError("the shell must be a whole number above zero.")
        if domain.kind != "torus":
            raise ArgumentError("a power spectrum needs the space torus.")
        spectrum = power_spectrum(field(value), band)
        if shell >= spectrum.shape[-1]:
            return spectrum[..., :1, None, None] * torch.nan
        return spectrum[..., int(shell), None, None, None]

    def at(value: Scalar, *place: Scalar) -> Tensor:
        if any(isinstance(x, Tensor) and x.shape[-3:].numel() > 1 for x in place):
            raise ArgumentError("a coordinate must be one number for each member.")
        like = domain.coordinates[0]
        numbers = (x if isinstance(x, Tensor) else like.new_full((), x) for x in (*place, 0, 0)[:3])
        return domain.at(field(value), [x.flatten() for x in numbers])

    return {
        "at": Function(at, 2, 4, when_not_finite="the point lies outside the space."),
        "coordinate_mean": Function(lambda value: domain.mean(field(value))),
        **{f"d{name}": Function(partial(derivative, axis)) for axis, name in enumerate("xyz")},
        "laplacian": Function(laplacian),
        "mean": Function(lambda value: mean(field(value))),
        "rms": Function(rms),
        "std": Function(lambda value: rms(value - mean(field(value)))),
        "min": Function(partial(extreme, "min"), 1, ANY_NUMBER),
        "max": Function(partial(extreme, "max"), 1, ANY_NUMBER),
        "power": Function(power, 2, 2, when_not_finite=_EMPTY_SHELL),
    }
