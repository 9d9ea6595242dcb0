"""One direction of space: its nodes, its derivative and its modes."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

DENSE_LIMIT = 128
"""The longest axis on which a dense matrix is used in place of the FFT."""


class Axis(ABC):
    """`count` nodes along a `length`. Its functions act along the last dimension of `lines`."""

    has_walls = False

    def __init__(self, count: int, length: float, device: torch.device) -> None:
        self.count, self.length, self.device = count, length, device

    def arange(self, stop: int) -> Tensor:
        """Return 0, ..., stop - 1 in float64 on the device."""
        return torch.arange(stop, dtype=torch.float64, device=self.device)

    @property
    @abstractmethod
    def nodes(self) -> Tensor:
        """The coordinates."""

    @property
    def weights(self) -> Tensor | None:
        """Those of the quadrature, with the mean 1, or None if they are equal."""
        return None

    @property
    @abstractmethod
    def matrix(self) -> Tensor | None:
        """The derivative as a matrix, unless `derivative` is quicker."""

    @abstractmethod
    def derivative(self, lines: Tensor) -> Tensor:
        """Return the derivative."""

    @abstractmethod
    def highest_mode(self, removed: int) -> int:
        """Return the highest mode that a filter of so many frequencies keeps."""

    @abstractmethod
    def wave_number(self, mode: int) -> float:
        """Return the frequency of a mode at unit speed, as it limits a time step."""

    @abstractmethod
    def multiplied(self, lines: Tensor, factors: Tensor) -> Tensor:
        """Return the lines with each mode times its factor. Further modes are dropped."""

    @abstractmethod
    def analysis(self, modes: Tensor) -> Tensor:
        """Return rows (mode, 2, node), whose products with a line give its r.m.s. in each mode."""

    @abstractmethod
    def interpolation(self, places: Tensor) -> Tensor:
        """Return the rows (..., node) that give the interpolant at these coordinates."""


class FourierAxis(Axis):
    """A periodic axis, with the nodes i length / count."""

    @cached_property
    def nodes(self) -> Tensor:
        """The coordinates."""
        return self.arange(self.count) * (self.length / self.count)

    @cached_property
    def matrix(self) -> Tensor | None:
        """It is exactly antisymmetric, as the true matrix is, so that round-off feeds no growth."""
        if self.count > DENSE_LIMIT:
            return None
        transposed = self.derivative(torch.eye(self.count, dtype=torch.float64, device=self.device))
        return ((transposed.T - transposed) / 2).contiguous()

    def derivative(self, lines: Tensor) -> Tensor:
        """The Nyquist mode's derivative vanishes at every node."""
        modes = self.arange(self.count // 2 + 1)
        wave_numbers = modes * (2 * modes < self.count) * (2 * math.pi / self.length)
        return self.multiplied(lines, 1j * wave_numbers)

    def highest_mode(self, removed: int) -> int:
        """A Nyquist mode has no derivative, so it never stays. A thin axis keeps only its mean."""
        return max(min(self.count // 2 - removed, (self.count - 1) // 2), 0)

    def wave_number(self, mode: int) -> float:
        """Return 2π mode / length."""
        return mode * (2 * math.pi / self.length)

    def multiplied(self, lines: Tensor, factors: Tensor) -> Tensor:
        """Do it by the FFT."""
        return torch.fft.irfft(factors * torch.fft.rfft(lines)[..., : len(factors)], n=self.count)

    def analysis(self, modes: Tensor) -> Tensor:
        """Return a cosine and a sine for each mode."""
        phases = modes[:, None] * self.arange(self.count) * (2 * math.pi / self.count)
        return torch.stack([phases.cos(), phases.sin()], dim=1) * (math.sqrt(2) / self.count)

    def interpolation(self, places: Tensor) -> Tensor:
        """The Nyquist mode counts as a cosine."""
        modes = self.arange(self.count // 2 + 1)
        weights = (1 + ((2 * modes) % self.count > 0)).to(modes) / self.count
        distances = places[..., None] - self.nodes
        return ((distances[..., None] * modes * (2 * math.pi / self.length)).cos() * weights).sum(
            -1
        )
