"""The matter's energy, its contrast, and each term's share of Friedmann's equation."""

import torch
from torch import Tensor

from torch_offshell.observables.observable import Probe, observable
from torch_offshell.relativity.matter.cosmological_constant import CosmologicalConstant
from torch_offshell.relativity.matter.kind import Variables


@observable
def energy(at: Probe) -> Tensor:
    """The density E that the normal observer sees, with Λ / κ."""
    densities = at.stage.densities
    return torch.zeros_like(at["det_g"]) if densities is None else densities[0]


@observable
def mean_energy(at: Probe) -> Tensor:
    """⟨E⟩."""
    stage = at.stage
    return torch.zeros_like(stage.volume) if stage.densities is None else stage.mean(at["energy"])


def _energy_of(at: Probe, is_constant: bool) -> Tensor:
    """Return E of Λ, or of all else. Neither is found by subtracting the other."""
    stage = at.stage
    kinds = (k for k in stage.system.kinds if isinstance(k, CosmologicalConstant) == is_constant)
    each = (kind.densities(Variables(stage, stage.curvature.g)) for kind in kinds)
    return sum((found[0] for found in each if found is not None), torch.zeros_like(at["det_g"]))


def _matter_energy(at: Probe) -> Tensor:
    return _energy_of(at, is_constant=False)


@observable
def density_contrast(at: Probe) -> Tensor:
    """E / ⟨E⟩ - 1, without Λ."""
    energy = at.once(_matter_energy)
    return energy / at.stage.mean(energy) - 1


def _share(at: Probe, term: Tensor) -> Tensor:
    """Divide a term of ⟨H⟩ by 2 ⟨K⟩² / 3."""
    return 1.5 * term / at["mean_K"].square()


@observable
def omega_matter(at: Probe) -> Tensor:
    """Ω of all matter but Λ. With those of Λ, curvature and backreaction it sums to 1."""
    return _share(at, 2 * at.stage.system.matter.kappa * at.stage.mean(at.once(_matter_energy)))


@observable
def omega_lambda(at: Probe) -> Tensor:
    """Ω of Λ."""
    return _share(at, 2 * at.stage.system.matter.kappa * at.stage.mean(_energy_of(at, True)))


@observable
def omega_curvature(at: Probe) -> Tensor:
    """Ω of -⟨R⟩."""
    return _share(at, -at.stage.mean(at["ricci_scalar"]))


@observable
def omega_backreaction(at: Probe) -> Tensor:
    """Ω of -Q."""
    return _share(at, -at["buchert_Q"])


@observable
def omega_shear(at: Probe) -> Tensor:
    """Ω of ⟨A_ab A^ab⟩, which is a part of the backreaction's."""
    return _share(at, at.stage.mean(at["shear_squared"]))
