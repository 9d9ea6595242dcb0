"""A system with its method and its scheme, and the verdict on each step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.carriers import OF_STAGE
from torch_offshell.evolution.control.schedule import in_parts
from torch_offshell.evolution.control.steps import control
from torch_offshell.evolution.members import Health, Members
from torch_offshell.evolution.monitoring.diagnosis import Diagnosis
from torch_offshell.evolution.monitoring.diagnostics import RECORDED, Monitor
from torch_offshell.evolution.monitoring.effort import SHARE
from torch_offshell.evolution.monitoring.events import Events
from torch_offshell.evolution.monitoring.termination import Attempt, Review
from torch_offshell.evolution.records import Indices, Mask
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.kernels.kernel import compiling
from torch_offshell.numerics.kernels.replay import (
    CARRIERS,
    Recordings,
    replaying,
)
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT
from torch_offshell.numerics.round_off import EPSILON
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.solvers.extrapolation import Extrapolator
from torch_offshell.observables.columns import Columns
from torch_offshell.relativity.methods.method import Method
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System

_FIELD_BYTES, _HISTORY_BYTES = 100, 220
_REPLAYED_POINTS = 32_000
"""A replayed step of more points misses the cache, and one of fewer exposes Python's overhead."""
_CACHED_VALUES = 2_700_000
"""Nor should the stages of a step work on more values than these 22 MB, as measured with dop853."""
_SPARE_POINTS = 400
"""To step so many points in vain costs less than to record a smaller batch's step."""


CARRIERS[Stage] = OF_STAGE


@dataclass(frozen=True, eq=False)
class Stepper:
    """The equations on one grid, and what is recorded of them at the report `times`.

    Attributes:
        knows_error: Whether the system's exact solution holds in its gauge.
        dt: The usual time between reports.
        accuracy: The error that the steps are chosen for, if they are.
        substeps: Into how many parts each step is divided.
        recordings: Its replays, which the steppers of other grids may share.
    """

    system: System
    method: Method
    scheme: Scheme
    observables: Columns
    knows_error: bool
    times: Array
    dt: float
    ensemble_size: int
    accuracy: float | None = None
    compile: str = "off"
    substeps: int = 1
    recordings: Recordings = field(default_factory=Recordings)
    _replayed_counts: set[int] = field(default_factory=set)

    @property
    def columns(self) -> tuple[str, ...]:
        """What is recorded."""
        of_walls = [SHARE] if self.system.wall_store and SHARE not in self.observables.own else []
        return (*RECORDED, *self.observables.recorded, *of_walls)

    @property
    def bytes_per_point(self) -> int:
        """A bound on a step's memory for each point of the chunk that is being stepped."""
        size, scheme = self.system.layout.size, self.scheme
        # RK4 in vacuum sets the base. Each further stage has its slope and its solves' history.
        history = _HISTORY_BYTES * (len(scheme.nodes) - 4) * self.method.solves_in_stages
        slopes = 8 * (size + 4) * scheme.slopes_held
        return WORKING_BYTES_PER_POINT + _FIELD_BYTES * (size - 12) + slopes + history

    @cached_property
    def monitor(self) -> Monitor:
        """What measures its stages."""
        return Monitor(
            self.system, self.method, self.scheme, self.observables, self.knows_error, self.accuracy
        )

    @cached_property
    def events(self) -> Events | None:
        """What watches its conditions, if it has any."""
        return Events(self.observables) if self.observables.conditions else None

    def _replays(self, count: int, keeps_tensors: bool) -> bool:
        domain = self.system.domain
        is_small = domain.device.type == "cpu" and count * domain.points <= _REPLAYED_POINTS
        return is_small and not keeps_tensors and self.compile != "off"

    def groups(self, places: Indices, keeps_tensors: bool = False) -> list[Indices]:
        """Split members into those to step together: all, unless fewer would be replayed."""
        if not (self._replays(1, keeps_tensors) and self.recordings.complete):
            return [places]
        # The state, a stage, the total and the slopes; and the metric's 24 derivatives.
        fields = self.system.layout.size * (3 + self.scheme.slopes_held) + 24
        points = min(_REPLAYED_POINTS, _CACHED_VALUES // fields)
        return in_parts(places, max(points // self.system.domain.points, 1))

    def batch_size(self, count: int, keeps_tensors: bool) -> int:
        """Return the size of a batch that holds so many members: one that is recorded, if near."""
        if not self._replays(count, keeps_tensors):
            return count
        near = range(count, count + _SPARE_POINTS // self.system.domain.points + 1)
        self._replayed_counts.add(size := min(self._replayed_counts & {*near}, default=count))
        return size

    @contextmanager
    def working(self, count: int, keeps_tensors: bool = False) -> Iterator[None]:
        """Give the context in which so many members are stepped.

        Inference mode saves a fifth of the overhead, but gradients could not use its tensors.
        """
        is_plain = keeps_tensors or self.compile == "off"
        with (
            torch.no_grad() if is_plain else torch.inference_mode(),
            compiling(self.compile),
            replaying(self.recordings if self._replays(count, keeps_tensors) else None),
            np.errstate(all="ignore"),
        ):
            yield

    def stage(self, state: Tensor, members: Members) -> Stage:
        """Return the stage of these members' state."""
        volume, has_begun = members.first.volume, (members.report >= 0).all()
        first = to_device(volume, state).view(-1, 1, 1, 1) if has_begun else None
        indices = to_device(members.index, state, torch.int64)
        return Stage(self.system, state, Selection(indices, self.ensemble_size, first), members.t)

    def at_start(self, state: Tensor, indices: Indices) -> Stage:
        """Return the stage of these first slices, to be looked at before any work."""
        return self.stage(state.detach(), Members.new(indices, state.shape[-3:]))

    def step_rate(self, members: Members, health: Health) -> Array:
        """Return the least number of steps in a unit of time. What is not finite ends a member."""
        rate = np.fmax(health.step_rate, health.law_step_rate)
        if self.substeps > 1:
            rate = self.substeps * np.maximum(rate, 1 / self.dt)
        return np.fmax(np.where(rate < np.inf, rate, 0), 1 / members.next_step)

    def respace_(self, guesses: list[Extrapolator], ratios: Array) -> None:
        """Interpolate each stage's history, for steps that are `ratios` times the last."""
        if self.method.respaces_guesses:
            stages = zip(guesses, self.scheme.nodes, self.scheme.stage_orders, strict=True)
            for guess, node, order in reversed([*stages]):  # All read the first.
                guess.respace(ratios, node, guesses[0], order)

    def judged(self, attempt: Attempt, differences: Array) -> tuple[Members, Mask]:
        """Return the members with their errors and endings, and whose step is accepted."""
        members, review = attempt.members, Review(attempt, self.dt)
        better, worse = differences * attempt.size
        if self.accuracy is None:
            error = self.scheme.error_estimate(
                better, worse, attempt.size * attempt.before.step_rate
            ).max(axis=0)
            rejected = np.zeros(len(members), dtype=bool)
        else:
            error = self.scheme.error_bound(better, worse).max(axis=0)
            rejected, next_step = control(attempt, error, self.accuracy, self.scheme.order, self.dt)
            rejected, members = (
                rejected & ~review.is_hopeless,
                replace(members, next_step=next_step),
            )
        accepted = ~rejected & ~review.failed
        spent = members.step_error + np.where(accepted, np.fmax(error, EPSILON), 0)
        members = replace(
            members, step_error=spent, sound=review.sound.where(accepted, members.sound)
        )
        if (has_horizon := accepted & (attempt.after.horizon_mass > 0)).any():
            masses = np.where(has_horizon, attempt.after.horizon_mass, members.horizon_mass)
            members = replace(members, horizon_mass=masses)
        failed = np.flatnonzero(review.failed & ~rejected).tolist()
        endings = {i: Diagnosis(review, i, self.method, self.stage).ending() for i in failed}
        return members.ended(endings), accepted
