"""Why one member has failed: what was measured, and what would help."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.control.schedule import MAX_STEPS
from torch_offshell.evolution.members import Ending, Members
from torch_offshell.evolution.monitoring.termination import (
    MAX_LAW_SUBSTEPS,
    MAX_SHRINKING,
    RUNAWAY_GROWTH,
    Review,
)
from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.kernels.replay import replaying
from torch_offshell.numerics.solvers.gmres import (
    CONVERGED,
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    STATUS_NAMES,
)
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.methods.method import METHODS, Method
from torch_offshell.relativity.parts import COLLAPSED, UNSOLVED, UNSTABLE, Alarm
from torch_offshell.relativity.rates import all_rates
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import AXES, SLOTS

_TRIPLED, _SOON = 3, 1.25
"""The slices collapse if max α K has grown so much, and at its rate would be infinite by this
multiple of the time of the failure. Real collapses give under 1.1, and failing grids over 20."""
_WIDE_RANGE = 30
"""A Fourier series has the same error everywhere, which ruins a metric that spans more."""
_AHEAD = (0.0, 0.5, 1.0, 2.0, 4.0)
"""How many steps ahead, along the first slope, a formula's fault is looked for."""


class Diagnosis:
    """The member at one `place` of a review. `stage_of` is the stepper's `stage`."""

    def __init__(
        self,
        review: Review,
        place: int,
        method: Method,
        stage_of: Callable[[Tensor, Members], Stage],
    ) -> None:
        attempt, one = review.attempt, slice(place, place + 1)
        self._review, self._place, self._method = review, place, method
        self._system, self._member = attempt.outcome.end.system, attempt.members.take(one)
        self._t, self._size = attempt.members.t[place], attempt.size[place]
        self._before, self._state = attempt.before.take(one), attempt.state[:, one]
        self._stage = lambda state, t: stage_of(state, replace(self._member, t=np.array([t])))
        self._was_sound = review.is_sound(attempt.before)[place]

    def ending(self) -> Ending:
        """Return the status and the reason."""
        with replaying(None):
            status, seen, remedy = (
                self._of_horizon()
                or self._of_settings()
                or self._of_formulas()
                or self._of_collapse()
                or self._of_solve()
                or self._of_instability()
            )
        return Ending(status, f"After t = {self._t:.6g}, {seen}. {remedy}.")

    def _of_horizon(self) -> Alarm | None:
        if not (mass := self._member.horizon_mass[0]) > 0:
            return None
        seen = f"it cannot go on, having formed a horizon, whose mass was last {mass:.4g}"
        return Alarm(COLLAPSED, seen, 'To end there, use --until "horizon_mass > 0"')

    def _of_settings(self) -> Alarm | None:
        review, place = self._review, self._place
        if review.out_of_range[place]:
            efolds = np.log(self._before.volume[0] / self._member.first.volume[0]) / 3
            seen = f"det g left the range of float64, 1e-300 to 1e300, at {efolds:.4g} e-folds"
            return Alarm(UNSTABLE, seen, "That is the limit. End the member sooner, with --until")
        unsolved = self._first_failure(review.gauge_solves)
        if unsolved and (
            unsolved is review.gauge_solves[0] or unsolved.status[place] != NOT_FINITE
        ):
            seen = f"the solve for the lapse failed: {self._described(unsolved)}"
            return Alarm(UNSOLVED, seen, "Try --slicing cosmic")
        if review.too_stiff[place]:
            needed = self._before.law_step_rate[0]
            if not np.isfinite(needed):
                return _LAW_NOT_FINITE
            seen = (
                f"the law needed steps of {1 / needed:.2g}, over {MAX_LAW_SUBSTEPS} substeps of dt"
            )
            return Alarm(UNSTABLE, seen, "Lower its rate, or --dt")
        if review.endless[place]:
            seen = f"the fields needed over {MAX_STEPS} substeps in a step"
            return Alarm(UNSTABLE, seen, "Check the units of the data and of --box, or lower --dt")
        return next((alarm for alarm, rings in review.alarms if rings[place]), None)

    def _of_formulas(self) -> Alarm | None:
        """Look just ahead for a potential, a lapse or a law that is not finite on sound fields."""
        system = self._system
        if not self._was_sound or self._is_collapsing():
            return None
        rates = all_rates(self._stage(self._state, self._t)).nan_to_num(0, 0, 0)
        for ahead in self._size * np.array(_AHEAD):
            stage = self._stage(self._state + ahead * rates, self._t + ahead)
            if not (stage.curvature.local.det > 0).all():
                return None
            if fault := next(filter(None, (part.fault(stage) for part in system.parts)), None):
                return fault
            is_asked = self._method.imposes_law and stage.constraints.isfinite().all()
            if is_asked and not self._method.law.rates(stage.constraints, stage).isfinite().all():
                return _LAW_NOT_FINITE
        return None

    def _is_collapsing(self) -> bool:
        t, rate, growth, _ = (column[0] for column in vars(self._member.sound).values())
        has_tripled = rate > _TRIPLED * np.fmax(self._member.first.contraction[0], 0)
        return bool(has_tripled and growth > 0 and t + rate / growth <= _SOON * self._t)

    def _of_collapse(self) -> Alarm | None:
        if not self._is_collapsing():
            return None
        remedy = "End the member sooner"
        if self._system.slicing is not SLICINGS["harmonic"]:
            remedy = "Try --slicing harmonic, whose lapse falls with the volume"
        seen = (
            f"α K rose to {self._member.sound.contraction[0]:.3g} and det g fell from "
            f"{self._member.first.least_det[0]:.3g} to {self._member.sound.least_det[0]:.3g}"
        )
        if self._member.is_flat[0] > 0:
            seen = f"the coordinates broke down, for the spacetime is flat: {seen}"
            return Alarm(UNSTABLE, seen, remedy)
        return Alarm(COLLAPSED, f"the metric degenerated: {seen}", remedy)

    def _of_solve(self) -> Alarm | None:
        """A solve that fails on a slice which is already ruined is a symptom, not the cause."""
        review, place, solves = self._review, self._place, self._review.attempt.outcome.solves
        is_calm = self._before.violation[0] <= RUNAWAY_GROWTH * review.first_violation[place]
        if (
            is_calm
            and solves
            and solves[0].singular is not None
            and to_host(solves[0].singular)[place]
        ):
            seen = "the uniform mode was singular: a uniform Φ cannot move the mean of H"
            return Alarm(UNSOLVED, seen, "Use --method discrete")
        unsolved = self._first_failure(solves)
        is_wide = self._range() > _WIDE_RANGE and self._could_use_logarithm()
        if not unsolved or unsolved.status[place] == NOT_FINITE or is_wide:
            return None
        if not (is_calm or self._was_sound):
            return None
        remedy = f"Raise --tolerance above {unsolved.residual[place]:.1g}"
        if unsolved.residual[place] > 0.1:
            remedy = "Try --method free, which needs no solve"
        if unsolved.status[place] == OUT_OF_ITERATIONS and self._system.solver.max_iterations < 300:
            remedy = "Raise --max-iterations"
        return Alarm(UNSOLVED, self._described(unsolved), remedy)

    def _of_instability(self) -> Alarm:
        review, place, before = self._review, self._place, self._before
        if review.too_fast[place] and review.is_sound(review.attempt.after)[place]:
            seen = (
                f"the fields needed steps of {1 / review.attempt.after.step_rate[place]:.2g}, "
                f"is {MAX_SHRINKING} times less than dt and than at the start"
            )
            return Alarm(UNSTABLE, seen, "Lower --dt to go on")
        seen = f"the violation ran away from {before.violation[0]:.3g}"
        if before.violation[0] <= 2 * review.first_violation[place] and not review.runaway[place]:
            broke = "metric stopped being positive" if review.not_positive[place] else ""
            seen = f"the {broke or 'fields stopped being finite'} within one step"
            return Alarm(UNSTABLE, seen, "Lower --dt, or ask for an --accuracy")
        if (span := self._range()) > _WIDE_RANGE and self._could_use_logarithm():
            seen += f", with a metric that spans a factor of {span:.2g} across the box"
            return Alarm(UNSTABLE, seen, "Use --log-metric, with the method free or projected")
        return Alarm(UNSTABLE, seen, self._remedy_for_a_runaway())

    def _remedy_for_a_runaway(self) -> str:
        system = self._system
        if self._method.imposes_law:
            stage = self._stage(self._state, self._t)
            C = stage.constraints
            if (C * self._method.law.rates(C, stage)).sum() > 0.5 * C.square().sum() / (
                self._t or 1
            ):
                return "The law asks for that. Choose one under which it falls"
        if isinstance(self._method, METHODS["paper"]):
            return "Use --method discrete"
        is_oblique = system.domain.kind == "slab" and len(system.domain.varying) > 1
        if is_oblique and self._method.imposes_law:
            return "Try a larger --n. A strong wave that meets a wall obliquely may be the cause"
        if system.wall_store and not self._method.imposes_law:
            return "Use --method projected"
        is_harmonic = system.slicing is SLICINGS["harmonic"]
        is_flat = self._member.is_flat[0] > 0 and not system.wall_store
        if is_flat and is_harmonic and system.shift is not SHIFTS["harmonic"]:
            return "The spacetime is flat, so this is the gauge. Try --shift harmonic"
        if not self._method.imposes_law and self._is_within_the_band():
            return f"Use --method {'projected' if system.log_metric else 'discrete'}"
        return "See whether a larger --n goes on longer. If it does not, try another gauge"

    def _is_within_the_band(self) -> bool:
        """Whether the violation lies mostly in the lower modes, where a correction controls it."""
        C = self._stage(self._state, self._t).constraints
        lower = type(self._system.band)(self._system.domain, max(self._system.domain.shape) // 4)
        return bool(lower.filter(C).square().sum() > 0.5 * C.square().sum())

    def _could_use_logarithm(self) -> bool:
        return self._system.domain.kind == "torus" and not self._system.log_metric

    def _range(self) -> float:
        """Return the largest ratio of a diagonal component of g_ab between two points."""
        diagonal = torch.stack([self._state[SLOTS[a][a]].flatten() for a in AXES])
        return float((diagonal.amax(1) / diagonal.amin(1)).max())

    def _first_failure(self, reports: list[SolveReport]) -> SolveReport | None:
        return next((report for report in reports if report.status[self._place] != CONVERGED), None)

    def _described(self, report: SolveReport) -> str:
        status, residual, count = (
            each[self._place] for each in (report.status, report.residual, report.iterations)
        )
        return (
            f"GMRES ended {STATUS_NAMES[status]} with the residual {residual:.2g} after {count} "
            "iterations"
        )


_LAW_NOT_FINITE = Alarm(UNSTABLE, "the law stopped being finite", "Give one that stays finite")
