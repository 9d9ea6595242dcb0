"""What is measured of each member after each step."""

import itertools
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_offshell.evolution.batch import Table
from torch_offshell.evolution.defect import defect
from torch_offshell.evolution.dynamics import OBSERVED
from torch_offshell.evolution.trust import BELIEVED
from torch_offshell.names import names
from torch_offshell.numerics.device import to_device, to_host
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.numerics.schemes.scheme import Scheme
from torch_offshell.numerics.spectral.grid import (
    SPACE,
    l2_norm,
    l_infinity,
    mean,
    mean_square,
    variation,
)
from torch_offshell.numerics.spectral.tails import Tails, beyond
from torch_offshell.observables.columns import Columns
from torch_offshell.observables.observable import Probe
from torch_offshell.observables.violation import mean_squares
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import System
from torch_offshell.relativity.tensors import PAIRS, SLOTS

RECORDED = names("diagnostic")
"""The first columns of a record, which docs/files.md defines. NaN marks what does not apply."""


TAILS = tuple(f"{pair} {axis}" for axis in "xyz" for pair in ("top", "below"))
"""The fields' largest relative size in the highest pair of modes of each axis, and in the next."""


class Monitor:
    """Measures stages, with one synchronisation each.

    Besides what is recorded it gives:

        violation     both norms in one, with M_a measured by the metric
        curvature     the size that a term of H has on this slice
        k_squared     that of the longest wave in the box
        worst_violation  the largest violation at a point, over the curvature there
        contraction   the largest α K
        least_det     the least det g, and `greatest_det` the greatest
        least_minor   the least of g_xx and g^zz
        volume        the mean of sqrt(det g)
        pace          the least number of steps in a unit of time that the fields need
        law_pace      the same for the law
        is_flat       on the first slice, whether the spacetime is flat
        alarm NAME    the level of each part's alarms
    """

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        own: Columns,
        knows_error: bool,
        accuracy: float | None,
    ) -> None:
        self._accuracy = accuracy
        self._system, self._scheme, self._observables = system, scheme, own
        self._exact = system.exact if knows_error else None
        band, like = system.band, system.band.wave_vectors
        kx, ky, kz = band.largest_wave_numbers
        corners = list(itertools.product([kx], [ky, -ky], [kz, -kz]))
        squares = [[k[a] * k[b] * (1 if a == b else 2) for a, b in PAIRS] for k in corners]
        self._corners = to_device(squares, like)
        self._largest = to_device(band.largest_wave_numbers, like).view(3, 1, 1, 1, 1)
        x, y, z = band.grid.coordinates
        self._tails = Tails(band)
        # Only modes beyond the band show whether the data went on there.
        self._has_margin = all(
            band.grid.shape[a] // 2 - band.highest[a] > 1 for a in band.grid.axes
        )
        self._roughest = (kx * x + ky * y + kz * z).cos()

    def measure(self, stage: Stage, probe: bool, report: bool) -> Table:
        """Return the diagnostics of each member."""
        has_functions = not all(isinstance(c, Formula) for c in self._observables.own.values())
        stacked, counts = (
            self._stacked(stage, probe, report)
            if has_functions
            else stage.evaluate(self._stacked, probe, report)
        )
        if report:
            stacked, counts = torch.cat([stacked, self._error(stage)[None]]), counts | {"error": 1}
        host, ends = to_host(stacked), itertools.accumulate(counts.values())
        rows = {
            name: host[end - counts[name] : end] for name, end in zip(counts, ends, strict=True)
        }
        whole, growth = rows.pop("l2") ** 2, rows.pop("growth", None)
        table = _h_and_m("l2", whole, stage.grid.points)
        if growth is not None:
            tails = rows.pop("tails")
            table |= dict(zip(TAILS, tails, strict=True))
            table["unresolved"] = beyond(tails[::2], tails[1::2]).max(axis=0)
            table["defect"] = self._defect(stage, table["unresolved"])
            for part in ("inside", "outside"):
                table |= _h_and_m(part, rows.pop(part) ** 2, stage.grid.points)
            for which, span in (("h", slice(1)), ("m", slice(1, None))):
                squares = whole[span].sum(0)
                table[f"law_rate_{which}"] = growth[span].sum(0) / np.where(squares, squares, 1)
        return table | {name: row[0] for name, row in rows.items()}

    def _defect(self, stage: Stage, unresolved: np.ndarray) -> np.ndarray:
        """Return the `defect` of the members whose spectrum is in doubt, and infinity for the rest."""
        in_doubt = (unresolved > (self._accuracy or BELIEVED)) & self._has_margin
        if not in_doubt.any():
            return np.full(len(in_doubt), np.inf)
        return np.where(in_doubt, to_host(defect(stage, self._accuracy)), np.inf)

    def removed(self, stage: Stage, unfiltered: Tensor) -> np.ndarray:
        """Return the share of a field's variation that the filter has taken from the first slices."""
        lost = mean_square(unfiltered - stage.stored.packed).sqrt()
        return to_host((lost / Scales(stage, self._accuracy).variations).amax(0))

    def _stacked(self, stage: Stage, probe: bool, report: bool) -> tuple[Tensor, dict[str, int]]:
        """Return rows (row, member), and how many of them each name has."""
        at = Probe(stage)
        values = self._health(at) | self._norms(stage, report)
        if stage.members.first_volume is None:
            values["is_flat"] = _is_flat(at)
        if probe:
            values["law_pace"] = self._law_pace(stage)
        if report:
            observed = self._observables.measure(at, (*self._observables.names, "until"))
            values |= {OBSERVED + name: value for name, value in observed.items()}
            values["tails"] = (
                self._tails(variation(stage.packed)) / Scales(stage, self._accuracy).variations
            ).amax(2)
        rows = {name: value.reshape(-1, len(stage.times)) for name, value in values.items()}
        return torch.cat(list(rows.values())), {name: each.shape[0] for name, each in rows.items()}

    def _norms(self, stage: Stage, report: bool) -> dict[str, Tensor]:
        """Return the root of the sum of squares of each constraint, and of its parts."""
        C = stage.constraints
        parts = {"l2": C}
        if report:
            parts["inside"] = self._system.band.filter(C)
            parts["outside"] = C - parts["inside"]
        norms = {k: torch.linalg.vector_norm(part.flatten(2), dim=2) for k, part in parts.items()}
        if report:
            demanded = self._system.law.rates(C, stage)
            norms["growth"] = torch.linalg.vecdot(C.flatten(2), demanded.flatten(2))
        return norms

    def _error(self, stage: Stage) -> Tensor:
        g = stage.curvature.g
        if self._exact is None:
            return g.new_full(g.shape[1:2], torch.nan)
        return l_infinity(g - self._exact(stage.grid, stage.members.indices, stage.times)["g"])

    def _health(self, at: Probe) -> dict[str, Tensor]:
        stage, squares = at.stage, at.once(mean_squares)
        curvature, local = stage.curvature, stage.curvature.local
        # With det g > 0, Sylvester's criterion asks for g_xx > 0 and g^zz > 0.
        minors = torch.minimum(curvature.g[SLOTS[0][0]], local.inverse[SLOTS[2][2]])
        health = {
            "violation": (squares.h + squares.m.abs()).sqrt(),
            "curvature": squares.curvature,
            "k_squared": stage.lowest_k_squared,
            "worst_violation": squares.worst,
            "contraction": (stage.alpha * local.trace_K).flatten(1).amax(1),
            "greatest_det": local.det.flatten(1).amax(1),
            "least_minor": minors.flatten(1).amin(1),
            "least_det": local.det.flatten(1).amin(1),
            "volume": stage.volume,
            "pace": self._pace(stage),
        }
        for part in self._system.parts:
            health |= {f"alarm {name}": level for name, level in part.alarm_levels(stage).items()}
        return health

    def _pace(self, stage: Stage) -> Tensor:
        """Waves must be stable, and what changes in place must be followed accurately."""
        system, local = self._system, stage.curvature.local
        k_squared = (self._corners @ local.inverse.flatten(1)).amax(0).view_as(local.det)
        squares = k_squared, local.K_squared.abs()
        if system.has_trivial_gauge:  # Then only the largest need their roots.
            squares = k_squared.amax(SPACE, keepdim=True), squares[1].amax(SPACE, keepdim=True)
        frequency, rate = (square.sqrt() for square in squares)
        if not system.has_trivial_gauge:
            speeds = (speed for part in system.parts if (speed := part.speed(stage)) is not None)
            frequency = frequency * reduce(torch.maximum, speeds, stage.alpha.abs())
            rate = rate * stage.alpha.abs()
        if not system.shift.is_trivial:
            frequency = frequency + (stage.beta.abs() * self._largest).sum(0)
        for part in system.parts:
            if (own := stage.frequency(part)) is not None:
                rate = rate.maximum(own)
        limits = frequency / self._scheme.courant_limit, rate / self._scheme.rate_limit
        return torch.maximum(*limits).flatten(1).amax(1)

    def _law_pace(self, stage: Stage) -> Tensor:
        """Probe the law.

        Its response to a uniform change must be accurate; that to the highest kept mode, stable.
        """
        C, law, scheme = stage.constraints, self._system.law, self._scheme
        if not self._system.method.imposes_law:
            return C.new_zeros(C.shape[1])
        size = (1e-3 * l2_norm(C)).clamp_min(1e-100).view(-1, 1, 1, 1)
        base = law.rates(C, stage)
        probes = (size, scheme.rate_limit), (size * self._roughest, scheme.courant_limit)
        paces = [l_infinity((law.rates(C + p, stage) - base) / size) / limit for p, limit in probes]
        return torch.maximum(*paces)


def _is_flat(at: Probe) -> Tensor:
    """Whether the spacetime's curvature is nothing beside that of the slice, or of the box."""
    squares, stage = at.once(mean_squares), at.stage
    if stage.system.kinds:
        return torch.zeros_like(squares.h)
    weyl = mean(at["electric_weyl_squared"] + at["magnetic_weyl_squared"])
    negligible = 0.02 * squares.terms_of_h.sqrt() + 1e-7 * stage.lowest_k_squared
    return ((weyl + squares.h + squares.m).sqrt() <= negligible).to(weyl)


def _h_and_m(name: str, squares: np.ndarray, points: int) -> Table:
    return {
        f"{name}_h": np.sqrt(squares[0] / points),
        f"{name}_m": np.sqrt(squares[1:].sum(0) / points),
    }
