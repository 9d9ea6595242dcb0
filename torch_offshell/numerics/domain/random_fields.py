"""Gaussian random fields whose modes do not depend on the grid."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.domain import SPACE, Domain, safe_root


def random_field(
    domain: Domain, power: Callable[[Tensor], Tensor], seeds: Sequence[int], stream: int = 0
) -> Tensor:
    """Return a mean-free field (member, nx, ny, nz) with ⟨|f_k|²⟩ = power(|k|) / volume.

    Here f = Σ f_k exp(i k·x). Each mode's random numbers are a hash of the seed, the stream and the
    mode's indices, so a finer grid only adds modes. Nyquist modes stay empty.
    """
    indices = np.meshgrid(*(np.rint(np.fft.fftfreq(n) * n) for n in domain.shape), indexing="ij")
    modes = np.stack(indices).astype(np.int64)
    kept = modes.any(0) & (domain.shape > 2 * np.abs(modes).T).all(-1).T
    # The modes ±k share their numbers, so that the field is real.
    side = np.sign(np.sign(modes).T @ [4, 2, 1]).T
    key = _mix(np.array(seeds, dtype=np.uint64).reshape(-1, 1, 1, 1))
    for part in (np.full(1, stream), *(modes * side)):
        key = _mix(key ^ part.astype(np.uint64))
    first, second = (((bits >> np.uint64(11)) + 0.5) / 2**53 for bits in (key, _mix(key)))
    like = domain.coordinates[0]
    size, phase = to_device([np.sqrt(-np.log(first)), 2 * np.pi * second * side], like)
    k = np.linalg.norm(modes.T * (2 * np.pi / np.array(domain.box)), axis=-1).T
    mask = to_device(kept, like, torch.bool)
    wanted = torch.where(mask, power(to_device(np.where(kept, k, k.max() or 1), like)), 0)
    amplitude = safe_root(wanted / math.prod(domain.box))
    field_hat = amplitude * torch.polar(size, phase)
    return torch.fft.ifftn(field_hat, dim=SPACE, norm="forward").real


def _mix(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One round of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))
