"""Maxwell's equations with a violated Gauss law, which is made to decay as exp(-0.8 t).

The fields are (member, E or B, component, x, y, z), in a box of 2π. It takes a few seconds:
python docs/examples/maxwell.py
"""

import torch
from torch import Tensor

import torch_offshell as offshell

N, RATE, SPACE = 9, 0.8, (-3, -2, -1)
modes = torch.fft.fftfreq(N, 1 / N, dtype=torch.float64)
ik = 1j * torch.stack(torch.meshgrid(modes, modes, modes, indexing="ij"))[None]
x, y, z = torch.meshgrid([torch.arange(N).double() * 2 * torch.pi / N] * 3, indexing="ij")


def curl(vector: Tensor) -> Tensor:
    """∇ × vector."""
    vector_hat = torch.fft.fftn(vector, dim=SPACE)
    return torch.fft.ifftn(torch.linalg.cross(ik, vector_hat, dim=1), dim=SPACE).real


def rhs(fields: Tensor) -> Tensor:
    """∂t E = ∇ × B and ∂t B = -∇ × E."""
    return torch.stack([curl(fields[:, 1]), -curl(fields[:, 0])], dim=1)


def gauss(fields: Tensor) -> Tensor:
    """The constraint ∇ · E."""
    return torch.fft.ifftn((ik * torch.fft.fftn(fields[:, 0], dim=SPACE)).sum(1), dim=SPACE).real


def directions(fields: Tensor, u: Tensor) -> Tensor:
    """Correct E by a gradient, and leave B alone."""
    gradient = torch.fft.ifftn(ik * torch.fft.fftn(u, dim=SPACE)[:, None], dim=SPACE).real
    return torch.stack([gradient, torch.zeros_like(gradient)], dim=1)


def law(C: Tensor, fields: Tensor) -> Tensor:
    """∂t C = -RATE C."""
    return -RATE * C


E = torch.stack([(x + y).sin(), x.cos() + 0.3 * (2 * y).sin(), (x - z).cos()])
start = torch.stack([E, torch.stack([0 * x, 0 * x, x.cos()])])[None]
final, status = offshell.evolve_system(start, rhs, gauss, directions, law, t_end=1, dt=0.05)
free, _ = offshell.evolve_system(
    start, rhs, gauss, directions, lambda C, _: 0 * C, t_end=1, dt=0.05
)

off_the_law = (gauss(final) * torch.e**RATE - gauss(start)).abs().max() / gauss(start).abs().max()
wave_change = (rhs(final) - rhs(free)).abs().max()  # The curls see only the transverse parts.
print(f"off the law by {off_the_law:.1e}; the waves changed by {wave_change:.1e}")
