"""The slice's volume and mean curvature, and how they vary."""

import torch
from torch import Tensor

from torch_offshell.observables.observable import Probe, observable


@observable
def det_g(at: Probe) -> Tensor:
    """The determinant of the metric."""
    return at.stage.curvature.local.det


@observable
def trace_K(at: Probe) -> Tensor:
    """K = g^ab K_ab."""
    return at.stage.curvature.local.trace_K


@observable
def mean_K(at: Probe) -> Tensor:
    """⟨K⟩, which is -3 times the Hubble rate."""
    return at.stage.mean_K


@observable
def efolds(at: Probe) -> Tensor:
    """A third of the logarithm of the volume's growth."""
    volume, first = at.stage.volume, at.stage.members.first_volume
    return torch.zeros_like(volume) if first is None else (volume / first).log() / 3


@observable
def shear_squared(at: Probe) -> Tensor:
    """A_ab A^ab, where A_ab is the trace-free part of K_ab."""
    return at.stage.curvature.ricci[3]


@observable
def ricci_scalar(at: Probe) -> Tensor:
    """The slice's own curvature R."""
    return at.stage.curvature.ricci[1]


@observable
def buchert_Q(at: Probe) -> Tensor:
    """The kinematic backreaction, 2 (⟨K²⟩ - ⟨K⟩²) / 3 - ⟨A_ab A^ab⟩."""
    return at.stage.mean((at["trace_K"] - at["mean_K"]).square() * (2 / 3) - at["shear_squared"])
