"""The coordinates, derivatives and reductions that a formula on a grid may use."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_offshell.numerics.formulas.formula import POINTWISE, ArgumentError, Function
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.numerics.spectral.grid import SPACE, Grid
from torch_offshell.numerics.spectral.spectra import power_spectrum

COORDINATES = ("x", "y", "z", "Lx", "Ly", "Lz")


def coordinates(grid: Grid) -> dict[str, Scalar]:
    """Return the values of `COORDINATES`."""
    return dict(zip(COORDINATES, (*grid.coordinates, *grid.box), strict=True))


def as_field(value: Scalar, grid: Grid) -> Tensor:
    """Broadcast a formula's value over the grid, as (..., member or 1, nx, ny, nz)."""
    tensor = value if isinstance(value, Tensor) else grid.coordinates[0].new_full((), value)
    return tensor.expand(*(tensor.shape[:-3] or [1]), *grid.shape)


def spatial_functions(grid: Grid, mean: Callable[[Tensor], Tensor]) -> dict[str, Function]:
    """Return the functions that look beyond one point. `mean` keeps the grid's dimensions."""
    field = partial(as_field, grid=grid)

    def derivative(axis: int, value: Scalar) -> Tensor:
        return grid.gradient(field(value))[axis]

    def laplacian(value: Scalar) -> Tensor:
        return grid.differentiate_each(grid.gradient(field(value))).sum(0)

    def rms(value: Scalar) -> Tensor:
        weighted = mean(field(value).square())
        # With a finite derivative at zero.
        return torch.where(weighted == 0, 1, weighted).sqrt() * (weighted != 0)

    def extreme(name: str, value: Scalar, *other: Scalar) -> Scalar:
        if other:
            return POINTWISE[name].call(value, *other)
        return getattr(field(value), f"a{name}")(SPACE, keepdim=True)

    def power(value: Scalar, shell: Scalar) -> Tensor:
        if not (isinstance(shell, float) and shell.is_integer() and shell > 0):
            raise ArgumentError("the shell must be a whole number above zero.")
        spectrum = power_spectrum(field(value), grid)
        if shell >= spectrum.shape[-1]:
            return spectrum[..., :1, None, None] * torch.nan  # The grid does not reach so far.
        return spectrum[..., int(shell), None, None, None]

    return {
        **{f"d{name}": Function(partial(derivative, axis)) for axis, name in enumerate("xyz")},
        "laplacian": Function(laplacian),
        "mean": Function(lambda value: mean(field(value))),
        "rms": Function(rms),
        "std": Function(lambda value: rms(value - mean(field(value)))),
        "min": Function(partial(extreme, "min"), 1, 2),
        "max": Function(partial(extreme, "max"), 1, 2),
        "power": Function(power, 2, 2),
    }
