"""The gravitational waves and the curvature perturbation, as linear theory splits them off.

The split is made in Fourier space, with the grid's mean metric as the background.
"""

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.domain.domain import SPACE
from torch_offshell.numerics.domain.transverse import transverse_trace_free, wave_vectors
from torch_offshell.observables.observable import Probe, observable, ratio
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack


def _frame(stage: Stage, name: str) -> tuple[Tensor, Tensor]:
    """Return a frame that is orthonormal in the background, and the wave vectors in it."""
    if stage.domain.kind != "torus":
        raise InputError(f"{name} is defined by Fourier modes, so it needs the space torus.")
    frame = torch.linalg.cholesky_ex(stage.curvature.mean_inverse).L
    return frame, torch.einsum("mai,axyz->imxyz", frame, wave_vectors(stage.domain))


def wave_part(at: Probe) -> Tensor:
    """Return the transverse trace-free part of K_ab, in the orthonormal frame."""
    stage = at.stage
    frame, k = _frame(stage, "gw_energy")
    shear = torch.einsum("mai,mbj,abmxyz->ijmxyz", frame, frame, unpack(stage.curvature.ricci[2]))
    return transverse_trace_free(shear, k)


@observable
def gw_energy(at: Probe) -> Tensor:
    """⟨A_ab A^ab⟩ / κ of that part."""
    return at.stage.mean(at.once(wave_part).square().sum((0, 1))) / at.stage.system.matter.kappa


@observable
def curvature_perturbation(at: Probe) -> Tensor:
    """ζ = ψ + δρ / (3 (ρ + p)), where the slice's curvature is R = -4 ∇²ψ."""
    stage, curvature = at.stage, at.stage.curvature
    squares = _frame(stage, "curvature_perturbation")[1].square().sum(0)
    modes = torch.fft.fftn(curvature.ricci[1], dim=SPACE)
    psi = torch.fft.ifftn(modes * ratio(torch.ones_like(squares), 4 * squares), dim=SPACE).real
    if stage.densities is None or stage.stress is None:
        raise InputError("curvature_perturbation needs matter, whose density picks the slices.")
    energy = stage.densities[0]
    trace = (unpack(curvature.local.inverse) * unpack(stage.stress)).sum((0, 1))
    return psi + (energy - stage.mean(energy)) / stage.mean(6 * energy - 2 * trace)
