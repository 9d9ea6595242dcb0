"""A run's first state: every member's initial data, made and checked before any work."""

import logging

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.advice import doubts, warn
from torch_offshell.evolution.assembly import try_out
from torch_offshell.evolution.batch import Batch, Indices, select
from torch_offshell.evolution.inspection import unresolved_share
from torch_offshell.evolution.mixed_grids import own_fields, with_fields
from torch_offshell.numerics.spectral.grid import Shape, as_shape
from torch_offshell.numerics.spectral.spectra import resample
from torch_offshell.relativity.layout import GEOMETRY, Layout, State
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.source import Source
from torch_offshell.study.storage.run_state import RunState

_NOTICEABLE_LOSS = 0.05
_FIRST_LOOK = 19
"""The points on which data is first looked at, which no other grid shares."""


def first_state(plan: Plan, source: Source, chunk_size: int) -> RunState:
    """Return the state of a run that has not been measured yet."""
    chunks = plan.chunks(chunk_size)
    if plan.study.points:
        batches = [Batch.start(each, _fields(plan, source, plan.shape, each)) for each in chunks]
        _warn_of_loss(plan, batches)
    else:
        empty = torch.empty(0, device="cpu")
        batches = [
            with_fields(Batch.start(each, empty), [_on_own_grid(plan, source, i) for i in each])
            for each in chunks
        ]
    found: dict[str, str] = {}
    for batch in batches:
        # With chosen grids the members differ in shape, and the first of a chunk stands for it.
        state = batch.state if plan.study.points else own_fields(batch)[0]
        found |= doubts(plan.driver.stepper(state.shape), state, batch.members[: state.shape[1]])
    warn(found)
    return RunState(plan.stepper.system.layout, batches)


def _untried(plan: Plan, source: Source, shape: Shape, members: Indices) -> Tensor:
    system, values = plan.driver.stepper(shape).system, select(plan.parameters, members)
    return system.start(source.initial_state(plan.study, system.grid, values, members)).clone()


def _fields(plan: Plan, source: Source, shape: Shape, members: Indices) -> Tensor:
    state = _untried(plan, source, shape, members)
    try_out(plan.driver.stepper(shape), state, members, is_guess=plan.study.project)
    return state


def _on_own_grid(plan: Plan, source: Source, member: int) -> Tensor:
    """Return a member's fields on the coarsest grid that holds them."""
    chooser, members = plan.driver.recipe.chooser, np.array([member])
    assert chooser, "The grid is to be chosen."
    cap = chooser.limit(sum(n > 1 for n in plan.shape))
    if not source.own_shape():
        # A first look may alias a high mode to a low one, but then a second grid disagrees with it.
        look = _untried(plan, source, _with_points(plan.shape, _FIRST_LOOK), members)
        own = _fields(plan, source, plan.driver.first_shape(look, member), members)
        difference = (own - resample(look, as_shape(own.shape[-3:]))).abs().max()
        noise = 4 * plan.parameters["noise"][member] if "noise" in plan.parameters else 0
        if difference <= chooser.accuracy * (look - look[..., :1, :1, :1]).abs().max() + noise:
            return own
    finest = _fields(plan, source, source.own_shape() or _with_points(plan.shape, cap), members)
    return resample(finest, plan.driver.first_shape(finest, member))


def _with_points(shape: Shape, count: int) -> Shape:
    return as_shape([count if n > 1 else 1 for n in shape])


def _warn_of_loss(plan: Plan, batches: list[Batch]) -> None:
    if "noise" in plan.parameters:
        return
    system = plan.stepper.system
    evolved = Layout([*GEOMETRY, *system.matter_layout.fields])
    each = (State(system.layout, batch.state).arranged(evolved).packed for batch in batches)
    loss = max(float(unresolved_share(system.band, fields).max()) for fields in each)
    if loss > _NOTICEABLE_LOSS:
        logging.getLogger("torch_offshell").warning(
            "The filter removes %.0f%% of the initial data's variation. Raise --n.", 100 * loss
        )
