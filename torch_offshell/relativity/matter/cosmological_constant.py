"""Λ, as matter with E = Λ / κ and S_ab = -E g_ab."""

import torch
from torch import Tensor

from torch_offshell.numerics.domain.space import KINDS as SPACES
from torch_offshell.relativity.matter.kind import KINDS, Kind, Variables
from torch_offshell.relativity.stage import Stage


class CosmologicalConstant(Kind):
    """It has no fields."""

    needs_connection, spaces = False, SPACES
    parameters = ("Lambda",)

    def __str__(self) -> str:
        return "Λ"

    def _energy(self, stage: Stage) -> Tensor:
        return stage.parameter("Lambda") / stage.system.matter.kappa

    def densities(self, variables: Variables) -> Tensor | None:
        """Return (Λ / κ, 0), which nothing changes."""
        if variables.is_varied:
            return None
        nothing = torch.zeros_like(variables.stage.curvature.g[:3])
        return torch.cat([nothing[:1] + self._energy(variables.stage), nothing])

    def stress(self, stage: Stage) -> Tensor:
        """Return g_ab Λ / κ."""
        return stage.curvature.g * self._energy(stage)

    def anisotropic_stress(self, stage: Stage) -> None:
        """It has none."""


KINDS.add("Lambda", CosmologicalConstant)
