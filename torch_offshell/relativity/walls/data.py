"""The walls' data: what it starts as, and how it changes.

It is an exact solution's, if that holds. Otherwise it starts as the first slice's. In a shell it
then stays, and elsewhere each node evolves as a homogeneous universe would: flat space stays flat,
and matter follows Friedmann's equations.
"""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.relativity import adm
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import FIXED, Selection, System
from torch_offshell.relativity.wall_slice import WallSlice


def slice_at_walls(stage: Stage) -> WallSlice:
    """Return a stage's fields, gradients and constraints at the walls."""
    store, domain = stage.system.wall_store, stage.domain
    assert store and isinstance(domain, Slab), "It has walls."
    own = State(stage.system.layout, domain.on_walls(stage.packed)).arranged(store.own).packed
    gradients = (
        stage.curvature.metric_gradient.flatten(0, 1)
        if field.name == "g"
        else stage.gradient(field.name)
        for field in store.differentiated
    )
    return WallSlice(
        store.layout, torch.cat([own, *map(domain.on_walls, (*gradients, stage.constraints))])
    )


def _exact_stage(stage: Stage) -> Stage:
    system = stage.system
    assert system.exact, "The caller has seen that it holds."
    state = system.exact(stage.domain, stage.members.indices, stage.times)
    return Stage(system, system.start(state), stage.members, stage.times)


def first_fields(system: System, data: State, indices: Tensor, total: int) -> Tensor:
    """Return the state of some members' first slices, with what the gauge and the walls add."""
    stage = Stage(system, system.start(data), Selection(indices, total))
    added = system.slicing.first_fields(stage)
    if store := system.wall_store:
        values = slice_at_walls(stage).packed
        if system.feeds_exact:
            values = torch.cat([slice_at_walls(_exact_stage(stage)).packed[:-4], values[-4:]])
        added |= {
            field.name: row for field, row in zip(store.fields, store.packed(values), strict=True)
        }
    return stage.stored.arranged(system.layout, **added).packed


def wall_data(stage: Stage) -> WallSlice:
    """Return the data at a stage's time."""
    system = stage.system
    assert system.wall_store, "It has walls."
    stored = system.wall_store.unpacked(stage.stored)
    if not system.feeds_exact or system.is_static:
        return stored
    exact = slice_at_walls(_exact_stage(stage))
    return WallSlice(stored.layout, torch.cat([exact.packed[:-4], stored.packed[-4:]]))


@lru_cache(maxsize=16)
def _homogeneous(system: System) -> System:
    assert isinstance(system.domain, Slab), "It has walls."
    slicing = system.slicing if system.slicing.is_evolved else FIXED
    return replace(system, band=Band(system.domain.wall_nodes, 0), slicing=slicing)


def data_rates(stage: Stage, data: WallSlice, law: Law | None) -> Tensor:
    """Return ∂t of the fields that hold the data."""
    system, domain = stage.system, stage.domain
    assert system.wall_store and isinstance(domain, Slab), "It has walls."
    rates = State(data.layout, torch.zeros_like(data.packed))
    if law:
        constraints = stage.constraints.clone()
        domain.on_walls(constraints).copy_(data.packed[-4:])
        rates.packed[-4:] = domain.on_walls(law.rates(constraints, stage))
    if domain.kind != "shell" and not system.feeds_exact:
        points, alpha = _homogeneous(system), data["alpha"]
        if not system.slicing.is_evolved:
            alpha = domain.on_walls(stage.alpha)
        own = Stage(
            points, data.arranged(points.layout, alpha=alpha).packed, stage.members, stage.t
        )
        rates.packed[: points.layout.size] = adm.all_rates(own)
        # The metric's derivatives grow with the metric.
        rates.span("dx g", "dz g").copy_(
            data.span("dx g", "dz g") * (alpha * own.curvature.local.trace_K * (-2 / 3))
        )
    return system.wall_store.packed(rates.packed)
