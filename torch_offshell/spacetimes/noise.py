"""Seeded noise on top of any data."""

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import to_device


def require_seeds(seeds: Tensor) -> None:
    """Refuse what cannot seed a generator."""
    if ((seeds < 0) | (seeds != seeds.round()) | (seeds >= 2**63)).any():
        raise InputError("seed must be a whole number, zero or more.")


def add_noise(state: Tensor, amplitudes: Tensor, seeds: Tensor) -> Tensor:
    """Add uniform noise within ±amplitude to every component of (component, member, nx, ny, nz).

    Each member draws from a generator of its own on the host, so its noise depends on neither its
    batch nor the device.
    """
    if (amplitudes < 0).any():
        raise InputError("noise must not be negative.")
    if not amplitudes.any():
        return state
    shape = (len(state), *state.shape[2:])
    draws = [np.random.default_rng(int(seed)).uniform(-1, 1, shape) for seed in seeds.tolist()]
    noise = to_device(np.stack(draws, axis=1), state)
    return torch.addcmul(state, noise, amplitudes.view(-1, 1, 1, 1))
