"""`gmres` for users, who may hand it any arrays and functions."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_offshell.errors import InputError, require_positive
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.solvers.gmres import CONVERGED, STATUS_NAMES, LinearMap, solve

_ROUND_OFF = 1e3
"""An imaginary part within this many units of round-off is what an inverse FFT leaves."""


@dataclass(frozen=True)
class GmresResult:
    """The outcome of `gmres`, with an entry for each member.

    Attributes:
        x: The best solution found, shaped like `b`. It is zero where `b` is not finite.
        status: `converged`; `out of iterations` (raise `max_iterations`, or precondition);
            `stagnated` (the system is singular, or `restart` or `tolerance` is too small); or
            `not finite` (`b` or the operator holds NaN or infinity).
        converged: Whether the status is `converged`.
        iterations: Krylov iterations taken.
        residual: The true relative residual, |b - A x| / |b|.
    """

    x: Tensor
    status: tuple[str, ...]
    converged: Tensor
    iterations: Tensor
    residual: Tensor


@torch.no_grad()
def gmres(
    operator: LinearMap | Tensor | ArrayLike,
    b: Tensor,
    *,
    x0: Tensor | ArrayLike | None = None,
    preconditioner: LinearMap | Tensor | ArrayLike | None = None,
    tolerance: float = 1e-6,
    restart: int = 30,
    max_iterations: int = 300,
) -> GmresResult:
    """Solve operator(x) = b for each member, the first dimension of the real tensor `b`.

    `operator` and `preconditioner` are functions that map tensors shaped like `b` to the same shape
    and treat members independently, or else matrices, (size, size) or (member, size, size). The
    preconditioner approximates the inverse and acts on the right, so `tolerance` bounds the true
    relative residual. `x0` is a first guess. No gradient is recorded.
    """
    if not isinstance(b, Tensor) or b.ndim < 2 or not b.is_floating_point() or 0 in b.shape[1:]:
        raise InputError("b must be a real floating-point tensor of the shape (member, size, ...).")
    require_positive("tolerance", tolerance)
    require_positive("restart", restart)
    require_positive("max_iterations", max_iterations)
    solution = solve(
        _as_map("operator", operator, b),
        b.flatten(1),
        None if x0 is None else _shaped_like(b, "x0", x0).flatten(1),
        tolerance,
        restart,
        max_iterations,
        None if preconditioner is None else _as_map("preconditioner", preconditioner, b),
    )
    return GmresResult(
        x=solution.x.reshape(b.shape),
        status=tuple(STATUS_NAMES[code] for code in solution.status),
        converged=to_device(solution.status == CONVERGED, b, torch.bool),
        iterations=to_device(solution.iterations, b, torch.int64),
        residual=to_device(solution.residual, b),
    )


def _as_map(name: str, given: object, b: Tensor) -> LinearMap:
    """Return a map of flat vectors that shares no memory with the user's function."""
    if callable(given):
        return lambda vector: _shaped_like(
            b, f"The {name}'s result", given(vector.reshape(b.shape).clone())
        ).flatten(1)
    matrix, size = _real_copy(b, f"The {name}", given), b.flatten(1).shape[1]
    if matrix.shape not in ((size, size), (1, size, size), (len(b), size, size)):
        raise InputError(
            f"The {name} must be a function, or a matrix of the shape ({size}, {size}) or "
            f"({len(b)}, {size}, {size}), but it has {tuple(matrix.shape)}."
        )
    return lambda vector: (matrix @ vector[:, :, None])[:, :, 0]


def _shaped_like(b: Tensor, name: str, values: object) -> Tensor:
    tensor = _real_copy(b, name, values)
    if len(b) != len(tensor if tensor.ndim else ()) or tensor.numel() != b.numel():
        raise InputError(
            f"{name} must have the shape of b, {tuple(b.shape)}, not {tuple(tensor.shape)}."
        )
    return tensor


def _real_copy(b: Tensor, name: str, values: object) -> Tensor:
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a tensor or an array, not {type(values)}.") from None
    if tensor.is_complex():
        imaginary, size = (part.abs().reshape(len(part), -1) for part in (tensor.imag, tensor))
        if (imaginary > _ROUND_OFF * torch.finfo(size.dtype).eps * size.amax(1, True)).any():
            raise InputError(
                f"{name} is complex, but gmres solves real systems. Stack the real and imaginary "
                "parts, with torch.view_as_real."
            )
        tensor = tensor.real
    return tensor.detach().to(b, copy=True)
