"""A run's results in memory, and what can be read off them for each member."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.evolution.monitoring.trust import Circumstances, trusted_until
from torch_offshell.names import names
from torch_offshell.numerics.domain.space import Space, box_of
from torch_offshell.numerics.round_off import IN_DERIVATIVE

if TYPE_CHECKING:
    import xarray

Array = NDArray[np.float64]

OUTCOMES = names("outcome")

_FLOOR_SHARE = 0.5
"""A norm is on its floor once its part outside the band is this share of its part inside."""


@dataclass(frozen=True)
class Run:
    """A run's results, as NumPy arrays.

    Attributes:
        path: The run's folder.
        settings: The content of `study.toml`.
        environment: The content of `run.json`: the format, the versions and the device.
        t: The report times, (time,).
        norms: Each column of `norms.csv` by name, (member, time). NaN follows a member's last row.
        parameters: Each numeric parameter by name, (member,).
        members: Each column of `members.csv` by name, (member,), the parameters included.
        spectra: `violation` and `fields` of each member's latest slice, (member, shell).
        events: Each column of `events.csv` by name, (row,). It is empty if nothing was watched.
        histories: Each spectrum or profile of `histories.csv`, (member, time, shell or node).
    """

    path: Path
    settings: dict[str, Any]
    environment: dict[str, Any]
    t: Array
    norms: dict[str, Array]
    parameters: dict[str, Array]
    members: dict[str, NDArray[Any]]
    spectra: dict[str, Array]
    events: dict[str, NDArray[Any]] = field(default_factory=dict)
    histories: dict[str, Array] = field(default_factory=dict)

    @property
    def l2_h(self) -> Array:
        """The norm of H, (member, time)."""
        return self.norms["l2_h"]

    @property
    def l2_m(self) -> Array:
        """The norm of M_a, (member, time)."""
        return self.norms["l2_m"]

    @property
    def status(self) -> tuple[str, ...]:
        """Each member's status, which is `running` until it has ended."""
        return tuple(self.members["status"].tolist())

    def to_xarray(self) -> "xarray.Dataset":
        """Return the norms and the members' results as a Dataset. It needs the extra `xarray`.

        `method` and the swept parameters are its dimensions if they form a grid, and otherwise
        `member` is. An observable's last value is `final_NAME`.
        """
        from torch_offshell.io.datasets import to_dataset

        return to_dataset(self.t, self.norms, self.members, self.parameters, self.settings)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r}, members={len(self.l2_h)}, times={len(self.t)})"


def swept(parameters: dict[str, Array]) -> list[str]:
    """Return the names of the parameters that differ between members."""
    return [name for name, values in parameters.items() if np.ptp(values) > 0]


def describe(run: Run, member: int, separator: str = " ") -> str:
    """Tell a member from the others by its method and swept parameters. Holds no user's text."""
    values = (f"{name}={run.parameters[name][member]:.6g}" for name in swept(run.parameters))
    return separator.join([run.members["method"][member], *values])


def by_method(run: Run) -> dict[str, NDArray[np.int64]]:
    """Return the indices of each method's members."""
    methods = run.members["method"]
    return {name: np.flatnonzero(methods == name) for name in dict.fromkeys(methods.tolist())}


def observables(run: Run) -> list[str]:
    """Return the columns of the norms that describe the spacetime, and not the solver's work."""
    return list(run.environment.get("observables", []))


def numeric_results(run: Run) -> list[str]:
    """Return the columns of the members that hold their results in numbers."""
    columns = list(run.members)
    return ["t_final", *columns[columns.index("reason") + 1 :]]


def headline(run: Run) -> str:
    """Return the observable that answers the study's question."""
    return str(run.settings.get("show") or next(iter(run.settings.get("observe", ())), "l2_h"))


def is_logarithmic(values: Array) -> bool:
    """Whether values are best shown on a logarithmic scale: none negative, and spanning decades."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if not len(positive) or finite.min() < 0:
        return False
    return bool(positive.max() > 100 * np.quantile(positive, 0.1))


def last_time(run: Run) -> Array:
    """Return the time of each member's latest row."""
    return np.asarray(run.t[np.maximum((~np.isnan(run.l2_h)).sum(axis=1) - 1, 0)])


def untrusted(run: Run) -> NDArray[np.int64]:
    """Return the members that have rows after their `t_trusted`."""
    return np.flatnonzero(run.members.get("t_trusted", np.nan) < last_time(run))


def points(run: Run) -> Array:
    """Return the most points that each member has had on each axis, as (member, 3)."""
    if run.settings["n"] != "auto":
        return np.tile(np.array(run.settings["n"], dtype=np.float64), (len(run.l2_h), 1))
    return np.stack([np.nanmax(run.norms[f"n{a}"], axis=1, initial=1) for a in "xyz"], axis=1)


def boxes(run: Run) -> Array:
    """Return each member's box, as (member, 3)."""
    return np.array([box_of(run.settings["box"], run.parameters, i) for i in range(len(run.l2_h))])


def space_of(run: Run, member: int = 0) -> Space:
    """Return a member's space."""
    others = (run.settings.get(key) for key in ("space", "extent", "stretch"))
    return Space.of(box_of(run.settings["box"], run.parameters, member), *others)


def last_row(run: Run, column: str) -> Array:
    """Return each member's latest value of a column, or NaN if it has no row yet."""
    last = np.isfinite(run.l2_h).sum(axis=1) - 1
    return run.norms[column][np.arange(len(last)), last]


def circumstances(run: Run) -> Circumstances:
    """Return the settings by which the members are trusted or not."""
    is_auto, accuracy = run.settings["n"] == "auto", run.settings.get("accuracy")
    sides = np.where(points(run) > 1, boxes(run), 0).max(axis=1)
    return Circumstances(run.members["method"], sides, is_auto, accuracy)


def outcomes(run: Run) -> dict[str, Array]:
    """Return the columns of `members.csv` that follow `reason`. docs/files.md defines them."""
    violation = np.hypot(run.l2_h, run.l2_m)
    counts = points(run) * (points(run) > 1)
    wave_number = np.pi * np.max(counts / boxes(run), axis=1, keepdims=True)
    round_off = 5 * IN_DERIVATIVE * wave_number**2
    on_floor, result = np.zeros_like(violation, dtype=bool), {}
    for which in "hm":
        norm, outside = run.norms[f"l2_{which}"], run.norms[f"outside_{which}"]
        truncated = outside > _FLOOR_SHARE * run.norms[f"inside_{which}"]
        # A norm that is nothing beside the other one is not worth a finer grid.
        on_floor |= truncated & (outside > round_off) & (norm > 1e-3 * violation)
        usable = np.logical_and.accumulate((norm > round_off) & ~truncated, axis=1)
        result[f"decay_rate_{which}"] = -_slope(run.t, np.log(np.where(usable, norm, 1)), usable)
    result["floor"] = np.hypot(last_row(run, "outside_h"), last_row(run, "outside_m"))
    settled = np.logical_and.accumulate((on_floor | np.isnan(violation))[:, ::-1], axis=1)[:, ::-1]
    settled &= on_floor
    result["t_floor"] = np.where(settled.any(axis=1), run.t[settled.argmax(axis=1)], np.nan)
    result["t_trusted"] = trusted_until(run.t, run.norms, circumstances(run))
    labels = itertools.takewhile(lambda name: name != "status", run.members)
    taken = set(labels)
    return result | {name: last_value(run, name) for name in observables(run) if name not in taken}


def last_value(run: Run, column: str) -> Array:
    """Return it at `until` for the members that have met that, and else in the last row."""
    values = last_row(run, column)
    if column in run.events:
        rows = run.events["event"] == "until"
        values[run.events["member"][rows]] = run.events[column][rows]
    return values


def _slope(t: Array, values: Array, usable: NDArray[np.bool_]) -> Array:
    """Fit a line to each member's usable values. Fewer than two give NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = (t * usable).sum(axis=1, keepdims=True) / usable.sum(axis=1, keepdims=True)
        offsets = (t - centre) * usable
        return np.asarray((offsets * values).sum(axis=1) / (offsets**2).sum(axis=1))
