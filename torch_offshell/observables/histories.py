"""What a study records in rows at each report time: spectra, or profiles along the radius."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.numerics.domain.spectra import power_spectrum
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.numerics.formulas.spatial import as_field
from torch_offshell.observables.observable import Probe
from torch_offshell.observables.perturbations import wave_part

WAVES = "gravitational_waves"
_PROFILES = ("areal_radius", "compaction", "alpha")


@dataclass(frozen=True)
class Histories:
    """The power of some `fields` in `count` shells, or else the profiles on so many nodes."""

    count: int
    fields: Mapping[str, Formula]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the record's columns. No observable's has a bracket."""
        return tuple(f"{name}[{i}]" for name in self.fields or _PROFILES for i in range(self.count))

    def measure(self, at: Probe) -> Tensor:
        """Return them as (column, member)."""
        if not self.fields:
            own = at["areal_radius"], at["compaction"], at.stage.alpha
            return torch.cat([field.flatten(1).T for field in own])
        return torch.cat([self._power(formula, at).T for formula in self.fields.values()])

    def _power(self, formula: Formula, at: Probe) -> Tensor:
        stage, scope = at.stage, at.scope()
        if formula.text.strip() == WAVES and WAVES not in scope.names:
            power = power_spectrum(at.once(wave_part), stage.system.band).sum((0, 1))
        else:
            formula.require_known(scope.names, scope.functions)
            field = as_field(formula(scope), stage.domain).expand_as(stage.alpha)
            power = power_spectrum(field, stage.system.band)
        return torch.nn.functional.pad(
            power[:, 1:], (0, self.count + 1 - power.shape[1]), value=torch.nan
        )
