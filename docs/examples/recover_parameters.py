"""Recover ε1 and ε2 from a final slice, by gradient descent through the evolution.

It takes about ten seconds: python docs/examples/recover_parameters.py
"""

import torch
from torch import Tensor

import torch_offshell as offshell


def final_slice(eps: Tensor) -> Tensor:
    """Evolve the paper's data with (ε1, ε2) = eps, and return g and K."""
    data = offshell.initial_data("paper", n=8, eps1=eps[0], eps2=eps[1])
    final = offshell.evolve(data, t_end=0.2, dt=0.1, tolerance=1e-10).final
    return torch.cat([final.g, final.K])


truth = torch.tensor([0.01, 0.0005], dtype=torch.float64)
observed = final_slice(truth)
eps = torch.tensor([0.005, 0.002], dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS(
    [eps], max_iter=12, tolerance_change=1e-20, line_search_fn="strong_wolfe"
)


def closure() -> Tensor:
    """Return the misfit, and leave its gradient in eps.grad."""
    optimiser.zero_grad()
    loss = 1e4 * (final_slice(eps) - observed).square().mean()
    loss.backward()
    return loss


optimiser.step(closure)
error = (eps.detach() / truth - 1).abs().max()
print(f"ε1 = {eps[0]:.9f}, ε2 = {eps[1]:.9f}, relative error {error:.1e}")
