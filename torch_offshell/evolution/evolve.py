"""`evolve`: an ensemble's whole evolution, in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.evolution.assembly import (
    Function,
    Recipe,
    Shift,
    Slicing,
    require_runnable,
    try_out,
    usual_method,
)
from torch_offshell.evolution.control import schedule
from torch_offshell.evolution.control.grids import accuracy_and_chooser
from torch_offshell.evolution.control.mixed_grids import (
    common_shape,
    on_grid,
    own_fields,
    with_fields,
)
from torch_offshell.evolution.driver import Driver
from torch_offshell.evolution.gradients.closures import Closures
from torch_offshell.evolution.gradients.tape import Tape
from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.monitoring.advice import absurd_settings, warn
from torch_offshell.evolution.monitoring.events import event_table
from torch_offshell.evolution.monitoring.trust import Circumstances, trusted_until, with_caveats
from torch_offshell.evolution.refusals import warn_unless_settled
from torch_offshell.numerics.device import to_device
from torch_offshell.numerics.domain.band import PAPER_FILTER
from torch_offshell.numerics.kernels.kernel import compiling
from torch_offshell.numerics.memory import require_memory
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.observables.clashes import conditions_of, warn_of_clashes
from torch_offshell.relativity.laws import LawFunction
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.parts import FINISHED, RUNNING
from torch_offshell.relativity.slices.slice import (
    Slice,
    origin_of,
    space_of,
    to_state,
    unchecked_slice,
)
from torch_offshell.relativity.walls.data import first_fields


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
        events: The columns of `events.csv` by name, as NumPy arrays.
        t_trusted: The time until which each member can be believed, (member,).
    """

    t: Tensor
    norms: dict[str, Tensor]
    final: Slice
    t_final: Tensor
    status: tuple[str, ...]
    reason: tuple[str, ...]
    events: dict[str, NDArray[Any]] = field(default_factory=dict, kw_only=True)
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


class _UnchosenName(str):
    """The same for a name."""


_USUAL_DT, _USUAL_METHOD = _Unchosen(schedule.USUAL_DT), _UnchosenName("discrete")


def evolve(
    data: Slice,
    *,
    t_end: float,
    dt: float = _USUAL_DT,
    method: str = _USUAL_METHOD,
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
    events: Mapping[str, str] | None = None,
    log_metric: bool = False,
) -> Evolution:
    """Evolve every member of `data` from t = 0 to `t_end`, on the device that holds it.

    `dt` is the largest step and the time between reports. `law` defaults to `dilution()` with
    matter and for exact solutions, and else to `decay(0.4)`.
    In a ball the default `method` is `free`, and with `log_metric` it is `projected`.
    `slicing` and `shift` are names or functions of a `Geometry`, and default to the data's own.
    `observe` names further columns of `norms`, and may map each to a formula or to such a function.
    `events` maps names to conditions, whose first times are found.
    With `n="auto"` each member chooses its grids, and `final` is on one that holds them all.
    The other arguments are the flags of `offshell run` with the same names.

    `l2_h`, `l2_m`, the observables and `final` carry gradients to `data`, and to any tensor that
    the matter, the law or the gauge uses.
    """
    if method is _USUAL_METHOD:
        method = usual_method(data.space, log_metric)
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
        space=space_of(data),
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
        events=events or {},
        log_metric=log_metric,
        compile=schedule.compile_choice(
            compile, data.g.device.type, data.alpha.numel() * len(times)
        ),
    )
    own = dict.fromkeys(data.fields, "a field") | dict.fromkeys(data.matter.values, "a parameter")
    warn_of_clashes(own, recipe.observe, conditions_of(recipe.events, until))
    closures = Closures()
    watched = Driver(replace(recipe, watch=closures.watch), times, is_tracked=True)
    stepper = watched.stepper(data.n)
    system, domain = stepper.system, stepper.system.domain
    size = schedule.chunk_size(domain.points, domain.device, stepper.bytes_per_point)
    if domain.device.type == "cpu":
        working = min(size, len(data)) * domain.points * stepper.bytes_per_point
        numbers = (system.layout.size + 10) * domain.points + len(stepper.columns) * len(times)
        remedy = "Use fewer points, members or steps"
        require_memory(working + 3 * 8 * len(data) * numbers, "This evolution", remedy)
    state = first_fields(
        system, to_state(data), torch.arange(len(data), device=domain.device), len(data)
    )
    chunks = [np.arange(first, min(first + size, len(data))) for first in range(0, len(data), size)]
    starts = [Batch.start(chunk, state[:, chunk[0] : chunk[-1] + 1]) for chunk in chunks]
    with compiling(recipe.compile):
        try_out(stepper, stepper.at_start(state[:, :1], np.arange(1)))
        closures.seal()
        is_tracked = torch.is_grad_enabled() and bool(state.requires_grad or closures.tensors)
        if is_tracked and chooser:
            raise InputError(
                'Gradients need a fixed grid. Leave out n="auto", or use torch.no_grad().'
            )
        starts = [_ready(watched, batch) for batch in starts]
    driver = watched if is_tracked else Driver(recipe, times)
    results = [_carry(driver, b, Tape(driver, closures) if is_tracked else None) for b in starts]
    batches, norms = [batch for batch, _ in results], _join([part for _, part in results], dim=0)
    fields = torch.cat(
        [on_grid(batch, common_shape(batches), system.chart) for batch in batches], dim=1
    )
    reasons = [reason for batch in batches for reason in batch.members.reason]
    status = [FINISHED if s == RUNNING else s for batch in batches for s in batch.members.status]
    on_host = {name: column.detach().cpu().numpy() for name, column in norms.items()}
    side = max((data.box[axis] for axis in range(3) if fields.shape[2 + axis] > 1), default=0)
    methods = np.full(len(data), METHODS.spelling(method))
    given = Circumstances(methods, np.full(len(data), side), bool(chooser), accuracy)
    return Evolution(
        t=to_device(times, state),
        norms=norms,
        final=unchecked_slice(
            State(system.layout, fields).arranged(data.matter.slice_layout()).to_arrays(),
            space_of(data),
            data.matter,
        ),
        t_final=to_device(np.concatenate([batch.members.t for batch in batches]), state),
        status=tuple(status),
        reason=tuple(with_caveats(reasons, status, times, on_host, given)),
        events=event_table([b.members for b in batches], stepper.observables.with_norms),
        t_trusted=to_device(trusted_until(times, on_host, given), state),
    )


def _ready(driver: Driver, batch: Batch) -> Batch:
    """Check a chunk's first slices, and put them on the grids that are chosen for them."""
    stepper = driver.stepper(batch.state.shape)
    with torch.no_grad():
        require_runnable(stage := stepper.at_start(batch.state, batch.indices))
        if batch.indices[0] == 0:
            warn(absurd_settings(stepper, stage))
            warn_unless_settled(stage)
        if not driver.recipe.chooser:
            return batch
        return with_fields(
            batch,
            list(
                map(stepper.system.chart.resampled, own_fields(batch), driver.first_shapes(stage))
            ),
        )


def _carry(driver: Driver, batch: Batch, tape: Tape | None) -> tuple[Batch, dict[str, Tensor]]:
    """Take a batch through all its legs, and return it with its norms."""
    steps, points = len(driver.times) - 1, batch.state[0, 0].numel()
    legs: list[dict[str, Tensor]] = []
    length = math.isqrt(steps) + 1 if tape else schedule.leg_length(points, driver.recipe.accuracy)
    for stop in schedule.leg_ends(steps, length):
        batch, record, tracked = (
            tape.advance(batch, stop) if tape else (*driver.advance(batch, stop), {})
        )
        legs.append({name: to_device(rows, batch.state) for name, rows in record.items()} | tracked)
    return batch, _join(legs, dim=1)


def _join(parts: Sequence[dict[str, Tensor]], dim: int) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], dim) for name in parts[0]}
