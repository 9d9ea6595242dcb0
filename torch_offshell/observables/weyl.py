"""The electric and magnetic parts of the Weyl tensor, as the normal observer sees them."""

import torch
from torch import Tensor

from torch_offshell.observables.observable import OBSERVABLES, Observable, Probe, observable
from torch_offshell.relativity.tensors import unpack


def _inverse(at: Probe) -> Tensor:
    return unpack(at.stage.curvature.local.inverse)


def _raised(at: Probe, tensor: Tensor) -> Tensor:
    return (at.once(_inverse)[:, :, None] * tensor).sum(1)


def electric(at: Probe) -> Tensor:
    """E_ab, the trace-free part of R_ab + K A_ab / 3 - A_ac A^c_b - κ S_ab / 2."""
    stage, curvature = at.stage, at.stage.curvature
    ricci, _, shear, _ = curvature.ricci
    linear = ricci + curvature.local.trace_K * shear / 3
    for kind in stage.system.kinds:
        if (stress := kind.anisotropic_stress(stage)) is not None:
            linear = linear - stage.system.matter.kappa / 2 * stress
    A = unpack(shear)
    whole = unpack(linear) - (A[:, :, None] * _raised(at, A)).sum(1)
    return whole - unpack(curvature.g) * (at.once(_inverse) * whole).sum((0, 1)) / 3


def magnetic(at: Probe) -> Tensor:
    """B_ab, the symmetric part of ε_a^cd D_c K_db, with ε_xyz = sqrt(det g)."""
    stage, curvature = at.stage, at.stage.curvature
    if stage.system.log_metric:
        K, slopes = unpack(curvature.K), torch.stack([*map(unpack, curvature.K_gradient)])
    else:  # The trace of K_ab drops out.
        slopes = stage.domain.gradient(K := unpack(curvature.ricci[2]))
    Gamma = unpack(curvature.local.Gamma.unflatten(0, (6, 3)))  # Γ^e_cb as [c, b, e]
    # D_c K_db, without the term that is symmetric in c and d.
    DK = slopes - torch.einsum("cbe...,de...->cdb...", Gamma, K)
    curl = torch.stack([DK[c, d] - DK[d, c] for c, d in ((1, 2), (2, 0), (0, 1))])
    whole = (unpack(curvature.g)[:, :, None] * curl).sum(1) / stage.volume_element
    return (whole + whole.transpose(0, 1)) / 2


def _squared(at: Probe, tensor: Tensor) -> Tensor:
    mixed = _raised(at, tensor)
    return (mixed * mixed.transpose(0, 1)).sum((0, 1))


@observable
def electric_weyl_squared(at: Probe) -> Tensor:
    """E_ab E^ab."""
    return _squared(at, at["electric_weyl"])


@observable
def magnetic_weyl_squared(at: Probe) -> Tensor:
    """B_ab B^ab."""
    return _squared(at, at["magnetic_weyl"])


OBSERVABLES.add("electric_weyl", Observable(electric, rank=2))
OBSERVABLES.add("magnetic_weyl", Observable(magnetic, rank=2))
