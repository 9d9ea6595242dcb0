"""A run's first state: every member's initial data, made and checked before any work."""

import logging

from torch_offshell.evolution.assembly import try_out
from torch_offshell.evolution.batch import Batch, select
from torch_offshell.evolution.inspection import unresolved_share
from torch_offshell.relativity.layout import GEOMETRY, Layout
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.source import Source
from torch_offshell.study.storage.run_state import RunState

_NOTICEABLE_LOSS = 0.05


def first_state(plan: Plan, source: Source, chunk_size: int) -> RunState:
    """Return the state of a run that has not been measured yet."""
    system, batches, loss = plan.stepper.system, [], 0.0
    for members in plan.chunks(chunk_size):
        values = select(plan.parameters, members)
        data = source.initial_state(plan.study, system.grid, values, members)
        batches.append(Batch.start(members, system.start(data).clone()))
        try_out(plan.stepper, batches[-1].state, members)
        if "noise" not in values:
            fields = data.arranged(Layout([*GEOMETRY, *system.matter_layout.fields])).packed
            loss = max(loss, float(unresolved_share(system.band, fields).max()))
    if loss > _NOTICEABLE_LOSS:
        logging.getLogger("torch_offshell").warning(
            "The filter removes %.0f%% of the initial data's variation. Raise --n.", 100 * loss
        )
    return RunState(system.layout, batches)
