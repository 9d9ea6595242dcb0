"""`evolve`: an ensemble's whole evolution, in memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import require_positive
from torch_offshell.evolution import schedule
from torch_offshell.evolution.batch import COLUMNS, Batch
from torch_offshell.evolution.closures import Closures
from torch_offshell.evolution.fate import FINISHED, RUNNING
from torch_offshell.evolution.gradients import Tape
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.band import PAPER_FILTER, Band
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.grid import Grid
from torch_offshell.numerics.implicit import Solver
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, require_memory
from torch_offshell.relativity.gauges import BonaMasso, Shift, Slicing
from torch_offshell.relativity.laws import Law, decay, demanded_rates
from torch_offshell.relativity.methods import Equations
from torch_offshell.relativity.slices import Origin, Slice, from_state, to_state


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
    law: Law | None = None,
    slicing: Slicing | None = None,
    shift: Shift | None = None,
    filter: int = PAPER_FILTER,
    tolerance: float = 1e-6,
    max_iterations: int = 300,
    preconditioner: str = "fourier",
    compile: str = "auto",
) -> Evolution:
    """Evolve every member of `data` from t = 0 to `t_end`, on the device that holds it.

    `dt` is the largest step and the time between reports. `law` defaults to `decay(0.4)`.
    `slicing` and `shift` are names or functions of a `Geometry`, and default to the data's own.
    The other arguments are the flags of `offshell run` with the same names.

    `l2_h`, `l2_m` and `final` carry gradients to `data`, and to any tensor that the law or the
    gauge uses. Such an evolution is never compiled.
    """
    require_positive("max_iterations", max_iterations)
    times = schedule.report_times(dt, t_end)
    grid = Grid(data.n, data.box, data.g.device)
    solver = Solver(tolerance, max_iterations=max_iterations)
    equations = Equations(method, Band(grid, filter), law or decay(), solver, preconditioner)
    origin = Origin.of(data)
    gauge, exact = origin.gauge(slicing, shift)
    stepper = Stepper(equations, gauge, times, dt, len(data), exact)
    size, steps = schedule.chunk_size(grid.points, grid.device), len(times) - 1
    if grid.device.type == "cpu":
        working = min(size, len(data)) * grid.points * WORKING_BYTES_PER_POINT
        results = 8 * len(data) * (3 * 22 * grid.points + 3 * len(COLUMNS) * steps)
        require_memory(working + results, "This evolution", "Use fewer points, members or steps")
    state = gauge.start(to_state(data))
    chunks = [np.arange(first, min(first + size, len(data))) for first in range(0, len(data), size)]
    fused = schedule.should_compile(
        compile, [(method, len(c) * grid.points) for c in chunks], steps
    )
    closures = Closures()
    watched = _watch(stepper, closures, origin, slicing, shift)
    _try_functions(watched, state)
    closures.seal()
    differentiated = torch.is_grad_enabled() and bool(state.requires_grad or closures.tensors)
    length = math.isqrt(steps) + 1 if differentiated else schedule.leg_length(grid.points)
    stepper = watched if differentiated else replace(stepper, fused=fused)

    def legs() -> Iterator[tuple[Batch, Array, Tensor]]:
        for members in chunks:
            batch = Batch.start(members, state[:, members[0] : members[-1] + 1])
            records, norms, tape = [], [], Tape(stepper, closures)
            for stop in schedule.leg_ends(steps, length):
                if differentiated:
                    batch, record, tracked = tape.advance(batch, stop)
                else:
                    batch, record = stepper.advance(batch, stop)
                    tracked = to_device(record[:, :, :2], state)
                records.append(record)
                norms.append(tracked)
            yield batch, np.concatenate(records), torch.cat(norms)

    batches, records, norms = zip(*legs(), strict=True)
    columns = to_device(np.concatenate(records, axis=1), state).permute(2, 1, 0)
    l2_h, l2_m = torch.cat(norms, dim=1).permute(2, 1, 0)
    return Evolution(
        t=to_device(times, state),
        norms=dict(zip(COLUMNS, columns, strict=True)) | {"l2_h": l2_h, "l2_m": l2_m},
        final=from_state(torch.cat([batch.state for batch in batches], dim=1), data.box),
        t_final=to_device(np.concatenate([batch.t for batch in batches]), state),
        status=tuple(FINISHED if s == RUNNING else s for batch in batches for s in batch.status),
        reason=tuple(reason for batch in batches for reason in batch.reason),
    )


def _watch(
    stepper: Stepper,
    closures: Closures,
    origin: Origin,
    slicing: Slicing | None,
    shift: Shift | None,
) -> Stepper:
    """Return the stepper with each of the user's functions under the watch of `closures`."""
    if isinstance(slicing, BonaMasso):
        slicing = BonaMasso(closures.watch(slicing.f))
    elif callable(slicing):
        slicing = closures.watch(slicing)
    if origin.exact:
        origin = Origin(origin.slicings, origin.shifts, closures.watch(origin.exact))
    gauge, _ = origin.gauge(slicing, closures.watch(shift) if callable(shift) else shift)
    equations = replace(stepper.equations, law=closures.watch(stepper.equations.law))
    return replace(stepper, equations=equations, gauge=gauge)


@torch.no_grad()
def _try_functions(stepper: Stepper, state: Tensor) -> None:
    """Call the law and the gauge once, so that their mistakes show before any work is done."""
    first = torch.arange(1, device=state.device)
    stage = stepper.stage(state.detach()[:, first], first, np.zeros(1))
    stage.lapse_rate()
    demanded_rates(stepper.equations.law, stage.curvature.constraints, stage.geometry)
