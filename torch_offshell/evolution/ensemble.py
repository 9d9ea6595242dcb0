"""`evolve`: an ensemble's whole evolution, in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution import schedule
from torch_offshell.evolution.assembly import Function, Recipe, Shift, Slicing, try_out
from torch_offshell.evolution.batch import Batch
from torch_offshell.evolution.closures import Closures
from torch_offshell.evolution.gradients import Tape
from torch_offshell.evolution.loop import advance
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, require_memory
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.numerics.spectral.band import PAPER_FILTER
from torch_offshell.numerics.spectral.grid import Grid
from torch_offshell.relativity.laws import LawFunction
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.part import FINISHED, RUNNING
from torch_offshell.relativity.slices.slice import Slice, origin_of, to_state, unchecked_slice


@dataclass(frozen=True)
class Evolution:
    """The outcome of `evolve`.

    Attributes:
        t: The report times, (time,).
        norms: Each column of `norms.csv` by name, (member, time). NaN follows a member's end.
        final: Each member's last good slice.
        t_final: The time of that slice, (member,).
        status: `finished`, `collapsed`, `unstable` or `unsolved` for each member.
        reason: What was seen and what to try, for each member that ended early.
    """

    t: Tensor
    norms: dict[str, Tensor]
    final: Slice
    t_final: Tensor
    status: tuple[str, ...]
    reason: tuple[str, ...]

    @property
    def l2_h(self) -> Tensor:
        """The norm of H, (member, time)."""
        return self.norms["l2_h"]

    @property
    def l2_m(self) -> Tensor:
        """The norm of M_a, (member, time)."""
        return self.norms["l2_m"]


def evolve(
    data: Slice,
    *,
    t_end: float,
    dt: float = 0.04,
    method: str = "discrete",
    law: LawFunction | None = None,
    slicing: Slicing | None = None,
    shift: Shift | None = None,
    filter: int = PAPER_FILTER,
    tolerance: float = 1e-6,
    max_iterations: int = 300,
    preconditioner: str = "fourier",
    compile: str = "auto",
    observe: Mapping[str, str | Function] | Sequence[str] = (),
    until: str | None = None,
) -> Evolution:
    """Evolve every member of `data` from t = 0 to `t_end`, on the device that holds it.

    `dt` is the largest step and the time between reports. `law` defaults to `decay(0.4)`.
    `slicing` and `shift` are names or functions of a `Geometry`, and default to the data's own.
    `observe` names further columns of `norms`, and may map each to a formula or to such a function.
    The other arguments are the flags of `offshell run` with the same names.

    `l2_h`, `l2_m`, the observables and `final` carry gradients to `data`, and to any tensor that
    the matter, the law or the gauge uses. Such an evolution is never compiled.
    """
    times = schedule.report_times(dt, t_end)
    grid = Grid(data.n, data.box, data.g.device)
    names = [observe] if isinstance(observe, str) else observe
    recipe = Recipe(
        size=len(data),
        dt=dt,
        origin=origin_of(data),
        matter=data.matter,
        method=method,
        law=law,
        slicing=slicing,
        shift=shift,
        filter=filter,
        solver=Solver(tolerance, max_iterations=max_iterations),
        preconditioner=preconditioner,
        observe=observe if isinstance(observe, Mapping) else {name: name for name in names},
        until=until,
    )
    closures = Closures()
    stepper = recipe.stepper(grid, times, watch=closures.watch)
    size, steps, system = (
        schedule.chunk_size(grid.points, grid.device),
        len(times) - 1,
        stepper.system,
    )
    if grid.device.type == "cpu":
        working = min(size, len(data)) * grid.points * WORKING_BYTES_PER_POINT
        numbers = (system.layout.size + 10) * grid.points + len(stepper.columns) * steps
        remedy = "Use fewer points, members or steps"
        require_memory(working + 3 * 8 * len(data) * numbers, "This evolution", remedy)
    state = system.start(to_state(data))
    chunks = [np.arange(first, min(first + size, len(data))) for first in range(0, len(data), size)]
    work = [(system.method, len(chunk) * grid.points) for chunk in chunks]
    fused = schedule.should_compile(compile, work, steps * len(stepper.scheme.nodes))
    try_out(stepper, state[:, :1], np.arange(1))
    closures.seal()
    differentiated = torch.is_grad_enabled() and bool(state.requires_grad or closures.tensors)
    if not differentiated:
        stepper = recipe.stepper(grid, times, fused)
    starts = (Batch.start(chunk, state[:, chunk[0] : chunk[-1] + 1]) for chunk in chunks)
    batches, norms = zip(
        *(
            _carry(stepper, start, Tape(stepper, closures) if differentiated else None)
            for start in starts
        ),
        strict=True,
    )
    final = State(system.layout, torch.cat([batch.state for batch in batches], dim=1))
    return Evolution(
        t=to_device(times, state),
        norms=_join(norms, dim=0),
        final=unchecked_slice(final.to_arrays(), data.box, data.matter),
        t_final=to_device(np.concatenate([batch.t for batch in batches]), state),
        status=tuple(FINISHED if s == RUNNING else s for batch in batches for s in batch.status),
        reason=tuple(reason for batch in batches for reason in batch.reason),
    )


def _carry(stepper: Stepper, batch: Batch, tape: Tape | None) -> tuple[Batch, dict[str, Tensor]]:
    """Take a batch through all its legs, and return it with its norms."""
    steps, legs = len(stepper.times) - 1, []
    length = math.isqrt(steps) + 1 if tape else schedule.leg_length(stepper.system.grid.points)
    for stop in schedule.leg_ends(steps, length):
        batch, record, tracked = (
            tape.advance(batch, stop) if tape else (*advance(stepper, batch, stop), {})
        )
        legs.append({name: to_device(rows, batch.state) for name, rows in record.items()} | tracked)
    return batch, _join(legs, dim=1)


def _join(parts: Sequence[dict[str, Tensor]], dim: int) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], dim) for name in parts[0]}
