"""A run's first state: every member's initial data, made and checked before any work."""

import logging
import math

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.assembly import try_out
from torch_offshell.evolution.control import schedule
from torch_offshell.evolution.control.mixed_grids import with_fields
from torch_offshell.evolution.initial.inspection import unresolved_share
from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.monitoring.advice import absurd_settings, warn
from torch_offshell.evolution.records import Indices, select
from torch_offshell.evolution.refusals import warn_unless_settled
from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import l_infinity
from torch_offshell.numerics.domain.space import Shape, as_shape
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.relativity.layout import GEOMETRY, Layout, State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.walls.data import first_fields
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.recipe import HOST
from torch_offshell.study.settings.source import Source
from torch_offshell.study.storage.run_state import RunState

_NOTICEABLE_LOSS = 0.05
_FIRST_LOOK = 19
"""The points on which data is first looked at, which no other grid shares."""


def first_state(plan: Plan, source: Source, chunk_size: int) -> RunState:
    """Return the state of a run that has not been measured yet."""
    batches: list[Batch] = []
    found: dict[str, str] = {}
    for members in plan.chunks(chunk_size):
        if plan.study.points:
            stage = _tried(plan, source, plan.shape, members)
            batches.append(Batch.start(members, stage.stored.packed))
        else:
            fields = _on_own_grids(plan, source, members)
            batches.append(with_fields(Batch.start(members, fields[0]), fields))
            # The members differ in shape, and the first of a chunk stands for it.
            stage = (
                plan.driver_of(members).stepper(fields[0].shape).at_start(fields[0], members[:1])
            )
        found |= absurd_settings(plan.driver_of(members).stepper(stage.domain.shape), stage)
        if len(batches) == 1:
            warn_unless_settled(stage)
        del stage  # Its memory is needed for the next.
    if plan.study.points:
        _warn_of_loss(plan, batches)
    warn(found)
    return RunState(plan.stepper.system.layout, batches)


def _untried(plan: Plan, source: Source, shape: Shape, members: Indices) -> Stage:
    stepper, values = plan.driver_of(members).stepper(shape), select(plan.parameters, members)
    data = source.initial_state(plan.study, stepper.system.domain, values, members)
    return stepper.at_start(
        first_fields(stepper.system, data, torch.from_numpy(members), plan.count).clone(), members
    )


def _tried(plan: Plan, source: Source, shape: Shape, members: Indices) -> Stage:
    stage = _untried(plan, source, shape, members)
    try_out(plan.driver_of(members).stepper(shape), stage, is_guess=bool(plan.study.project))
    return stage


def _in_parts(members: Indices, shape: Shape) -> list[Indices]:
    return schedule.in_parts(members, schedule.chunk_size(math.prod(shape), HOST))


def _on_own_grids(plan: Plan, source: Source, members: Indices) -> list[Tensor]:
    """Return each member's fields on the coarsest grid that holds them."""
    chooser, fields = plan.driver.recipe.chooser, dict[int, Tensor]()
    assert chooser, "The grid is to be chosen."
    if not source.own_shape():
        for part in _in_parts(members, _with_points(plan.shape, _FIRST_LOOK)):
            fields |= _after_a_first_look(plan, source, part, chooser.accuracy)
    cap = _with_points(plan.shape, chooser.limit(sum(n > 1 for n in plan.shape)))
    for member in sorted(set(members.tolist()) - fields.keys()):
        finest = _tried(plan, source, source.own_shape() or cap, np.array([member]))
        fields[member] = finest.system.chart.resampled(
            finest.stored.packed, *plan.driver.first_shapes(finest)
        )
        del finest
    return [fields[member] for member in members.tolist()]


def _after_a_first_look(
    plan: Plan, source: Source, members: Indices, accuracy: float
) -> dict[int, Tensor]:
    """Return the fields of those members whose data a small grid shows whole.

    A first look may alias a high mode to a low one, but then a second grid disagrees with it.
    """
    stage = _untried(plan, source, _with_points(plan.shape, _FIRST_LOOK), members)
    looks, shapes, fields = stage.stored.packed, plan.driver.first_shapes(stage), {}
    del stage
    for shape in dict.fromkeys(shapes):
        for places in _in_parts(np.flatnonzero([each == shape for each in shapes]), shape):
            look, own = looks[:, places], _tried(plan, source, shape, members[places]).stored.packed
            difference = to_host(l_infinity(own - resample(look, shape)))
            allowed = accuracy * to_host(l_infinity(variation(look)))
            if "noise" in plan.parameters:
                allowed += 4 * plan.parameters["noise"][members[places]]
            for index in np.flatnonzero(difference <= allowed).tolist():
                fields[int(members[places[index]])] = own[:, index : index + 1]
    return fields


def _with_points(shape: Shape, count: int) -> Shape:
    return as_shape([count if n > 1 else 1 for n in shape])


def _warn_of_loss(plan: Plan, batches: list[Batch]) -> None:
    if "noise" in plan.parameters or plan.study.is_spherical:
        return
    system = plan.stepper.system
    evolved = Layout([*GEOMETRY, *system.matter_layout.fields])
    each = (State(system.layout, batch.state).arranged(evolved).packed for batch in batches)
    loss = max(float(unresolved_share(system.band, fields).max()) for fields in each)
    if loss > _NOTICEABLE_LOSS:
        logging.getLogger("torch_offshell").warning(
            "The filter removes %.0f%% of the initial data's variation. Raise --n.", 100 * loss
        )
