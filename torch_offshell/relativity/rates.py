"""The old right-hand sides of the whole state: York's, and those of matter, gauge and walls."""

from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.relativity import adm
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.walls.terms import wall_terms


class OldRates(NamedTuple):
    """∂t of g_ab and K_ab, of the matter's fields if it has any, and of all that follows them."""

    geometry: Tensor
    matter: State | None
    others: list[Tensor]

    def with_geometry(self, geometry: Tensor) -> Tensor:
        """Return ∂t of the whole state, with these rates of g_ab and K_ab."""
        return adm.joined(geometry, *([self.matter.packed] if self.matter else []), *self.others)


def old_rates(stage: Stage, law: Law | None) -> OldRates:
    """Return them by parts. The walls let in the constraints that the law asks for."""
    geometry, matter, others = (
        adm.field_rates(stage),
        adm.matter_rates(stage),
        adm.gauge_rates(stage),
    )
    if not isinstance(domain := stage.domain, Slab):
        return OldRates(geometry, matter, others)
    terms, geometry = wall_terms(stage, law), geometry.clone()
    domain.on_walls(geometry).add_(terms.geometry)
    if matter:
        domain.on_walls(matter.packed).add_(terms.matter.packed)
    return OldRates(domain.regular(geometry), matter, [*others, terms.data])


def all_rates(stage: Stage, law: Law | None = None) -> Tensor:
    """Return the same as one tensor."""
    if not stage.system.wall_store:
        return adm.all_rates(stage)
    rates = old_rates(stage, law)
    return rates.with_geometry(rates.geometry)
