"""`evolve`: an ensemble's whole evolution, in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.evolution import schedule
from torch_offshell.evolution.advice import doubts, warn
from torch_offshell.evolution.assembly import (
    Function,
    Recipe,
    Shift,
    Slicing,
    require_runnable,
    try_out,
)
from torch_offshell.evolution.batch import Batch
from torch_offshell.evolution.closures import Closures
from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.gradients import Tape
from torch_offshell.evolution.grid_choice import accuracy_and_chooser
from torch_offshell.evolution.mixed_grids import common_shape, on_grid, own_fields, with_fields
from torch_offshell.evolution.trust import Circumstances, trusted_until, with_doubts
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.memory import require_memory
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.numerics.spectral.band import PAPER_FILTER
from torch_offshell.numerics.spectral.grid import Shape
from torch_offshell.numerics.spectral.spectra import resample
from torch_offshell.observables.clashes import warn_of_clashes
from torch_offshell.relativity.laws import LawFunction
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import METHODS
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
        reason: What was seen and what to try, for each member that ended early or is not trusted.
        t_trusted: The time until which each member can be believed, (member,).
    """

    t: Tensor
    norms: dict[str, Tensor]
    final: Slice
    t_final: Tensor
    status: tuple[str, ...]
    reason: tuple[str, ...]
    t_trusted: Tensor | None = None

    @property
    def l2_h(self) -> Tensor:
        """The norm of H, (member, time)."""
        return self.norms["l2_h"]

    @property
    def l2_m(self) -> Tensor:
        """The norm of M_a, (member, time)."""
        return self.norms["l2_m"]


class _Unchosen(float):
    """A default that can be told from the same number when a caller gives it."""


_USUAL_DT = _Unchosen(schedule.USUAL_DT)


def evolve(
    data: Slice,
    *,
    t_end: float,
    dt: float = _USUAL_DT,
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
    scheme: str | None = None,
    accuracy: float | None = None,
    n: str | None = None,
    max_n: int | None = None,
) -> Evolution:
    """Evolve every member of `data` from t = 0 to `t_end`, on the device that holds it.

    `dt` is the largest step and the time between reports. `law` defaults to `dilution()` with
    matter and for exact solutions, and else to `decay(0.4)`.
    `slicing` and `shift` are names or functions of a `Geometry`, and default to the data's own.
    `observe` names further columns of `norms`, and may map each to a formula or to such a function.
    With `n="auto"` each member chooses its grids, and `final` is on one that holds them all.
    The other arguments are the flags of `offshell run` with the same names.

    `l2_h`, `l2_m`, the observables and `final` carry gradients to `data`, and to any tensor that
    the matter, the law or the gauge uses. Such an evolution is never compiled.
    """
    if n not in (None, "auto"):
        raise InputError(f'n must be "auto" or left out, not {n!r}. See Slice.resample.')
    accuracy, chooser = accuracy_and_chooser(accuracy, n == "auto", max_n, filter)
    if dt is _USUAL_DT:
        dt = schedule.default_dt(t_end, accuracy)
    times = schedule.report_times(dt, t_end)
    names = [observe] if isinstance(observe, str) else observe
    recipe = Recipe(
        size=len(data),
        dt=dt,
        box=data.box,
        device=data.g.device,
        origin=origin_of(data),
        matter=data.matter,
        method=method,
        scheme=scheme,
        accuracy=accuracy,
        chooser=chooser,
        law=law,
        slicing=slicing,
        shift=shift,
        filter=filter,
        solver=Solver(tolerance, max_iterations=max_iterations),
        preconditioner=preconditioner,
        observe=observe if isinstance(observe, Mapping) else {name: name for name in names},
        until=until,
    )
    own = dict.fromkeys(data.fields, "a field") | dict.fromkeys(data.matter.values, "a parameter")
    warn_of_clashes(own, recipe.observe, {"until": until})
    closures = Closures()
    watched = recipe.stepper(data.n, times, watch=closures.watch)
    system, grid = watched.system, watched.system.grid
    size = schedule.chunk_size(grid.points, grid.device, watched.bytes_per_point)
    if grid.device.type == "cpu":
        working = min(size, len(data)) * grid.points * watched.bytes_per_point
        numbers = (system.layout.size + 10) * grid.points + len(watched.columns) * len(times)
        remedy = "Use fewer points, members or steps"
        require_memory(working + 3 * 8 * len(data) * numbers, "This evolution", remedy)
    state = system.start(to_state(data))
    chunks = [np.arange(first, min(first + size, len(data))) for first in range(0, len(data), size)]
    work = [(system.method, len(chunk) * grid.points) for chunk in chunks]
    fused = schedule.should_compile(compile, work, watched.expected_stages())
    first = watched.at_start(state[:, :1], np.arange(1))
    try_out(watched, first)
    with torch.no_grad():
        for chunk in chunks[len(data) == 1 :]:
            require_runnable(watched.at_start(state[:, chunk[0] : chunk[-1] + 1], chunk))
        warn(doubts(watched, first))
    closures.seal()
    is_tracked = torch.is_grad_enabled() and bool(state.requires_grad or closures.tensors)
    if is_tracked and chooser:
        raise InputError('Gradients need a fixed grid. Leave out n="auto", or use torch.no_grad().')
    driver = Driver(replace(recipe, native=compile != "off"), times, fused)
    starts = [Batch.start(chunk, state[:, chunk[0] : chunk[-1] + 1]) for chunk in chunks]
    if chooser:
        looks = (watched.at_start(b.state, b.members) for b in starts) if len(data) > 1 else [first]
        starts = list(map(_on_grids, starts, map(driver.first_shapes, looks)))
        del looks
    del first
    results = [_carry(driver, b, Tape(watched, closures) if is_tracked else None) for b in starts]
    batches, norms = [batch for batch, _ in results], _join([part for _, part in results], dim=0)
    fields = torch.cat([on_grid(batch, common_shape(batches)) for batch in batches], dim=1)
    reasons = [reason for batch in batches for reason in batch.reason]
    on_host = {name: column.detach().cpu().numpy() for name, column in norms.items()}
    side = max((data.box[axis] for axis in range(3) if fields.shape[2 + axis] > 1), default=0)
    methods = np.full(len(data), METHODS.spelling(method))
    given = Circumstances(methods, np.full(len(data), side), bool(chooser), accuracy)
    return Evolution(
        t=to_device(times, state),
        norms=norms,
        final=unchecked_slice(State(system.layout, fields).to_arrays(), data.box, data.matter),
        t_final=to_device(np.concatenate([batch.t for batch in batches]), state),
        status=tuple(FINISHED if s == RUNNING else s for batch in batches for s in batch.status),
        reason=tuple(with_doubts(reasons, times, on_host, given)),
        t_trusted=to_device(trusted_until(times, on_host, given), state),
    )


@torch.no_grad()
def _on_grids(batch: Batch, shapes: list[Shape]) -> Batch:
    return with_fields(batch, list(map(resample, own_fields(batch), shapes)))


def _carry(driver: Driver, batch: Batch, tape: Tape | None) -> tuple[Batch, dict[str, Tensor]]:
    """Take a batch through all its legs, and return it with its norms."""
    steps, points = len(driver.times) - 1, batch.state[0, 0].numel()
    legs: list[dict[str, Tensor]] = []
    length = math.isqrt(steps) + 1 if tape else schedule.leg_length(points, driver.recipe.accuracy)
    for stop in schedule.leg_ends(steps, length):
        shape = len(batch.members), stop - batch.step
        batch, record, tracked = (
            tape.advance(batch, stop) if tape else (*driver.advance(batch, stop), {})
        )
        record = record or {name: np.full(shape, np.nan) for name in legs[0]}
        legs.append({name: to_device(rows, batch.state) for name, rows in record.items()} | tracked)
    return batch, _join(legs, dim=1)


def _join(parts: Sequence[dict[str, Tensor]], dim: int) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], dim) for name in parts[0]}
