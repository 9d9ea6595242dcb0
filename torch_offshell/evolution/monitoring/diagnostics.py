"""What is measured of each member after each step, and at each report time."""

from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.members import MOST_ALARMS, Health
from torch_offshell.evolution.monitoring.defect import defect
from torch_offshell.evolution.monitoring.trust import BELIEVED
from torch_offshell.evolution.records import Mask, Table
from torch_offshell.names import names
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.domain.domain import l2_norm, l_infinity, mean, mean_square
from torch_offshell.numerics.domain.tails import Tails, beyond
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.kernels.sums import row_dot, sum_of_squares
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.observables.columns import Columns
from torch_offshell.observables.observable import Probe
from torch_offshell.observables.violation import mean_squares
from torch_offshell.relativity.methods.method import Method, Outcome
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import System
from torch_offshell.relativity.tensors import SLOTS

RECORDED = names("diagnostic")
"""The first columns of a record, which docs/files.md defines. NaN marks what does not apply."""


class Report(NamedTuple):
    """A slice's `row` of the record, but for the steps' effort, and its `Members.tails`."""

    row: Table
    tails: Array


class Findings(NamedTuple):
    """What is measured at the end of a step.

    Attributes:
        differences: The relative rates by which it differs from each embedded scheme's step.
        share: The size of the correction over that of the rates, where that is known.
        holds: Whether each condition holds, (event, member).
    """

    health: Health
    report: Report | None
    differences: Array
    share: Array | float
    holds: Mask


class Monitor:
    """Measures stages, with one synchronisation each."""

    def __init__(
        self,
        system: System,
        method: Method,
        scheme: Scheme,
        own: Columns,
        knows_error: bool,
        accuracy: float | None,
    ) -> None:
        self._system, self._method, self._scheme, self._observables = system, method, scheme, own
        self._exact, self._accuracy = system.exact if knows_error else None, accuracy
        band, domain = system.band, system.domain
        self._tails = Tails(band, system.odd_components(system.evolved))
        # Only modes beyond the band show whether the data went on there.
        spare = (domain.shape[axis] // 2 - band.highest[axis] for axis in domain.varying)
        self._has_margin = (
            domain.kind == "torus" and min(spare, default=0) > 1 and not system.log_metric
        )
        phases = (k * x for k, x in zip(band.largest_wave_numbers, domain.coordinates, strict=True))
        self._roughest = reduce(torch.add, phases).cos()

    def measure(
        self, stage: Stage, law_step_rate: Array | None = None, removed: Array | None = None
    ) -> tuple[Health, Report | None]:
        """Return the health, for which the law is probed unless its step rate is known.

        A report is made if it is known what the filter `removed` from the first slices.
        """
        parts = self._of_slice(stage, law_step_rate is None, removed is not None)
        return self._read(stage, _on_host(parts), law_step_rate, removed)

    def after_step(
        self, outcome: Outcome, law_step_rate: Array | None, removed: Array | None
    ) -> Findings:
        """Do `measure` where a step ends, and judge the step itself."""
        wanted = law_step_rate is None, removed is not None
        differences, sizes, holds, *parts = _on_host(
            self._of_step(outcome.end, outcome.slopes, outcome.added, *wanted)
        )
        share = sizes[0] / np.where(sizes[1] > 0, sizes[1], np.inf) if len(sizes) else 0.0
        health, report = self._read(outcome.end, parts, law_step_rate, removed)
        return Findings(
            health, report, differences.reshape(2, -1, holds.shape[1]), share, holds > 0
        )

    def _read(
        self, stage: Stage, parts: list[Array], law_step_rate: Array | None, removed: Array | None
    ) -> tuple[Health, Report | None]:
        health, alarms, of_law, *others = parts
        levels = np.zeros((stage.count, MOST_ALARMS))
        levels[:, : len(alarms)] = alarms.T
        found = Health(*health, of_law[0] if law_step_rate is None else law_step_rate, levels)  # type: ignore[call-arg]
        return found, None if removed is None else self._report(stage, removed, *others)

    @repeated
    def _of_slice(self, stage: Stage, probes_law: bool, reports: bool) -> list[Tensor]:
        return self._parts(Probe(stage), probes_law, reports)

    @repeated
    def _of_step(
        self, end: Stage, slopes: Tensor, added: Tensor | None, probes_law: bool, reports: bool
    ) -> list[Tensor]:
        at, scales = Probe(end), Scales.of(end, self._accuracy)
        sizes = holds = end.t.new_zeros(0, end.count)
        if added is not None:
            rates = torch.stack([added, slopes[0, :12]]) / scales.sizes[:12, :, None]
            sizes = torch.linalg.vector_norm(rates, dim=(1, 3))
        if self._observables.conditions:
            holds = torch.stack([each[0] for each in self._observables.judge(at.without_extra())])
        differences = scales.of_step(slopes).flatten(0, 1)
        return [differences, sizes, holds, *self._parts(at, probes_law, reports)]

    def _parts(self, at: Probe, probes_law: bool, reports: bool) -> list[Tensor]:
        """Return tensors (row, member): the health, the alarms, the law's, and the report's."""
        stage, nothing = at.stage, at.stage.t.new_zeros(0, at.stage.count)
        squares, curvature, local = at.once(mean_squares), stage.curvature, stage.curvature.local
        minors = torch.minimum(curvature.g[SLOTS[0][0]], local.inverse[SLOTS[2][2]])
        health = [
            (squares.h + squares.m.abs()).sqrt(),
            squares.worst,
            squares.curvature,
            stage.lowest_k_squared,
            (stage.alpha * local.trace_K).flatten(1).amax(1),
            local.det.flatten(1).amin(1),
            local.det.flatten(1).amax(1),
            minors.flatten(1).amin(1),
            stage.volume.flatten(),
            self._step_rate(stage),
            at["horizon_mass"].flatten() if stage.domain.kind == "ball" else 0 * stage.t.flatten(),
        ]
        alarms = [
            level for part in self._system.parts for level in part.alarm_levels(stage).values()
        ]
        parts = [torch.stack(health), torch.stack(alarms) if alarms else nothing]
        parts.append(self._law_step_rate(stage)[None] if probes_law else nothing)
        if reports:
            C, law = stage.constraints, self._method.law
            inside = self._system.band.filter(C)
            whole, inside, rates = (
                stage.domain.counted(f).flatten(2) for f in (C, inside, law.rates(C, stage))
            )
            sums = map(sum_of_squares, (whole, inside, whole - inside))
            parts.append(torch.cat([*sums, row_dot(whole, rates)]))
            tails = self._tails(stage.smooth) / Scales.of(stage, self._accuracy).variations
            parts.append(tails.amax(2).flatten(0, 1))
            parts.append(self._observables.record(at))
        return parts

    def _report(
        self, stage: Stage, removed: Array, products: Array, tails: Array, observed: Array
    ) -> Report:
        row = dict(zip(self._observables.recorded, observed, strict=True))
        by_part = products.reshape(4, 4, -1) / stage.domain.points
        for which, (*squares, growth) in (("h", by_part[:, 0]), ("m", by_part[:, 1:].sum(1))):
            row |= {
                f"{part}_{which}": np.sqrt(s)
                for part, s in zip(("l2", "inside", "outside"), squares, strict=True)
            }
            row[f"law_rate_{which}"] = growth / np.where(squares[0], squares[0], 1)
        lacking = beyond(tails[::2], tails[1::2]).max(axis=0)
        if (is_suspect := (lacking > (self._accuracy or BELIEVED)) & self._has_margin).any():
            measured = np.maximum(to_host(defect(stage, self._accuracy)), removed)
            lacking = np.where(is_suspect, np.fmin(lacking, measured), lacking)
        row |= {"unresolved": lacking, "error": self._error(stage)}
        return Report(row, tails.T.reshape(-1, 3, 2))

    def removed(self, stage: Stage, unfiltered: Tensor) -> Array:
        """Return the share of a field's variation that the filter took from the first slices."""
        lost = mean_square((unfiltered - stage.stored.packed)[: self._system.evolved.size]).sqrt()
        return to_host((lost / Scales(stage, self._accuracy).variations).amax(0))

    def _error(self, stage: Stage) -> Array:
        if self._exact is None:
            return np.full(stage.count, np.nan)
        exact = self._exact(stage.domain, stage.members.indices, stage.times)
        return to_host(l_infinity(stage.curvature.g - exact["g"]))

    def _step_rate(self, stage: Stage) -> Tensor:
        """Waves must be stable, and what changes in place must be followed accurately."""
        squares = stage.curvature.local.K_squared * stage.alpha.square()
        rate = squares.abs().flatten(1).amax(1).sqrt()
        for part in self._system.parts:
            if (own := stage.frequency(part)) is not None:
                rate = rate.maximum(own.flatten(1).amax(1))
        of_waves = stage.top_frequency / self._scheme.courant_limit
        return of_waves.maximum(rate / self._scheme.rate_limit)

    def _law_step_rate(self, stage: Stage) -> Tensor:
        """Its response to a uniform change must be accurate; that to the highest mode, stable."""
        C, law, scheme = stage.constraints, self._method.law, self._scheme
        if not self._method.imposes_law:
            return C.new_zeros(C.shape[1])
        size = (1e-3 * l2_norm(C)).clamp_min(1e-100).view(-1, 1, 1, 1)
        base = law.rates(C, stage)
        probes = (size, scheme.rate_limit), (size * self._roughest, scheme.courant_limit)
        rates = (l_infinity((law.rates(C + p, stage) - base) / size) / limit for p, limit in probes)
        return torch.maximum(*rates)


def _on_host(parts: list[Tensor]) -> list[Array]:
    host, edges = to_host(torch.cat(parts)), [*accumulate((len(p) for p in parts), initial=0)]
    return [host[start:stop] for start, stop in pairwise(edges)]


def is_flat(stage: Stage) -> Array:
    """Return 1 where the spacetime's curvature is nothing beside the slice's, or the box's."""
    if stage.system.kinds:
        return np.zeros(stage.count)
    at = Probe(stage)
    squares, weyl = (
        mean_squares(at),
        mean(at["electric_weyl_squared"] + at["magnetic_weyl_squared"]),
    )
    negligible = 0.02 * squares.terms_of_h.sqrt() + 1e-7 * stage.lowest_k_squared
    return to_host((weyl + squares.h + squares.m).sqrt() <= negligible)
