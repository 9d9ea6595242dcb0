"""The transverse trace-free part of a periodic tensor."""

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import SPACE, Domain, along_axis


def wave_vectors(domain: Domain) -> Tensor:
    """Return those of `torch.fft.fftn`, as (3, nx, ny, nz)."""
    each = (
        along_axis((domain.arange(0, n) + n // 2) % n - n // 2, axis) * (2 * torch.pi / side)
        for axis, (n, side) in enumerate(zip(domain.shape, domain.box, strict=True))
    )
    return torch.stack([k.expand(domain.shape) for k in each])


def transverse_trace_free(tensor: Tensor, k: Tensor) -> Tensor:
    """Return that part of (3, 3, member, nx, ny, nz), less its mean, in an orthonormal frame."""
    squares = k.square().sum(0)
    unit = torch.eye(3, dtype=k.dtype, device=k.device).view(3, 3, 1, 1, 1, 1)
    P = (unit - k[:, None] * k / squares.where(squares > 0, 1)) * (squares > 0)
    modes = torch.fft.fftn(tensor, dim=SPACE)
    half = (P[:, :, None] * modes[None]).sum(1)
    both = (half[:, None] * P[None]).sum(2)
    return torch.fft.ifftn(both - P * (P * modes).sum((0, 1)) / 2, dim=SPACE).real
