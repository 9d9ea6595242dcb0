"""Laws: what the user wants ∂t H and ∂t M_a to be.

A law is any function `law(H, M, geometry)` that returns (∂t H, ∂t M). H is (member, nx, ny, nz)
and M is (3, member, nx, ny, nz). It should vanish with the constraints, and must treat members
independently.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.relativity.geometry import Geometry

Law = Callable[[Tensor, Tensor, Geometry], tuple[Tensor, Tensor]]
Values = float | Sequence[float] | Tensor


def as_values(name: str, values: Values) -> Tensor:
    """Read one finite number, or one for each member, as a tensor that keeps gradients."""
    try:
        if isinstance(values, list | tuple) and any(isinstance(v, Tensor) for v in values):
            values = torch.stack([as_values(name, value).double() for value in values])
        # A tensor is not copied, so that a law follows an optimiser's changes to it.
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if tensor.ndim > 1 or tensor.numel() == 0 or not tensor.isfinite().all():
        raise InputError(f"{name} must be one finite number, or one for each member.")
    return tensor


def decay(rate: Values = 0.4, rate_m: Values | None = None) -> Law:
    """Return the paper's law, ∂t H = -rate H and ∂t M_a = -rate_m M_a.

    Each rate is one number, or one for each member. `rate_m` defaults to `rate`.
    """
    of_h = as_values("rate", rate)
    of_m = of_h if rate_m is None else as_values("rate_m", rate_m)

    def law(H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        return -geometry.per_member(of_h) * H, -geometry.per_member(of_m) * M

    return law


def frozen() -> Law:
    """Return the law ∂t H = 0 and ∂t M_a = 0."""
    return decay(0.0)


def diffusion(diffusivity: Values = 0.1) -> Law:
    """Return the law ∂t C = diffusivity δ^ab ∂_a ∂_b C for H and each M_a.

    A mode of coordinate wave number k decays at the rate diffusivity k², and the mean stays.
    """
    values = as_values("diffusivity", diffusivity)
    if (values < 0).any():
        raise InputError("diffusivity must not be negative: backward diffusion is ill-posed.")

    def law(H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        nu = geometry.per_member(values)
        of_h, of_m = (nu * geometry.divergence(geometry.gradient(C)) for C in (H, M))
        return of_h, of_m

    return law


def demanded_rates(law: Law, constraints: Tensor, geometry: Geometry) -> Tensor:
    """Apply a law to stacked constraints, (4, member, nx, ny, nz)."""
    H, M = constraints[0], constraints[1:]
    result = law(H, M, geometry)
    if not isinstance(result, tuple | list) or [getattr(part, "shape", 0) for part in result] != [
        H.shape,
        M.shape,
    ]:
        raise InputError(
            f"A law must return two tensors shaped like H and M, {tuple(H.shape)} and "
            f"{tuple(M.shape)}. Shape values for each member with geometry.per_member."
        )
    return torch.cat([result[0][None], result[1]]).to(constraints.dtype)
