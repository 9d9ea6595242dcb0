"""The three parts of the scalar fields' energy."""

import torch
from torch import Tensor

from torch_offshell.observables.observable import Probe, observable
from torch_offshell.relativity.matter.scalar_field import ScalarField
from torch_offshell.relativity.tensors import unpack


def _scalars(at: Probe) -> list[ScalarField]:
    return [kind for kind in at.stage.system.kinds if isinstance(kind, ScalarField)]


@observable
def potential(at: Probe) -> Tensor:
    """V."""
    return sum(
        (kind.potential(at.stage) for kind in _scalars(at)[:1]), torch.zeros_like(at["det_g"])
    )


@observable
def kinetic_energy(at: Probe) -> Tensor:
    """The sum of Π² / 2."""
    each = (at.stage.field(kind.momentum).square() / 2 for kind in _scalars(at))
    return sum(each, torch.zeros_like(at["det_g"]))


@observable
def gradient_energy(at: Probe) -> Tensor:
    """The sum of g^ab ∂_a φ ∂_b φ / 2."""
    inverse = unpack(at.stage.curvature.local.inverse)
    gradients = (at.stage.gradient(kind.name) for kind in _scalars(at))
    each = ((inverse * d * d[:, None]).sum((0, 1)) / 2 for d in gradients)
    return sum(each, torch.zeros_like(at["det_g"]))
