"""Where in the box does the initial field matter most for the e-folds? One backward pass tells.

The gradient goes through the solve for the initial data and through the whole evolution.
It takes about a minute: python docs/examples/efolds_gradient.py
"""

import torch
from torch import Tensor

import torch_offshell as offshell

N, BOX = 8, 3.0
MATTER = offshell.Matter(potential="3 * (1 - exp(-sqrt(2/3) * phi))^2")


def final_efolds(phi: Tensor) -> Tensor:
    """Solve the constraints from a flat guess, evolve, and return the e-folds."""
    flat = offshell.initial_data("flat", n=N, box=BOX, device="cpu")
    guess = offshell.Slice(flat.g, flat.K, box=BOX, matter=MATTER, fields={"phi": phi})
    data = offshell.project(guess, filter=2, gradients=True).slice
    result = offshell.evolve(data, t_end=1, dt=0.25, slicing="cosmic", tolerance=1e-10)
    return result.norms["efolds"][0, -1]


x, y, z = torch.meshgrid([torch.arange(N).double() * 2 * torch.pi / N] * 3, indexing="ij")
phi = (3 + 0.1 * (x.cos() + (y + 1).cos() + (x + z).sin())).requires_grad_()
(gradient,) = torch.autograd.grad(final_efolds(phi), phi)

direction = (x + 2 * y).sin() + z.cos() + x.cos() + 0.1
with torch.no_grad():
    ahead, behind = (final_efolds(phi + step * direction) for step in (1e-4, -1e-4))
error = abs((gradient * direction).sum() / ((ahead - behind) / 2e-4) - 1)
print(f"The gradient is from {gradient.min():.2e} to {gradient.max():.2e}.")
print(f"Along one direction it agrees with central differences to {error:.1e}.")
