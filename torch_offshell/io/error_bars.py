"""Error bars from a run and two finer ones, and their table, `convergence.csv`."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torch_offshell.io.files import write_text
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.results import Array, Run, observables, space_of
from torch_offshell.io.text import read_text
from torch_offshell.numerics.domain.space import as_shape
from torch_offshell.numerics.round_off import IN_RUN
from torch_offshell.relativity.layout import GEOMETRY, Layout, State
from torch_offshell.relativity.slices.slice import resampled
from torch_offshell.relativity.tensors import pack

COLUMNS = ("member", "observable", "t", "value", "error", "rate", "verdict")
METRIC = "metric"
CONVERGES, ROUND_OFF, DIVERGES = "converges", "at round-off", "does not converge"

_METRIC = Layout(GEOMETRY[:1])
_FILE = "convergence.csv"
_PURE = ("efolds", "relative_h", "relative_m")
"""Pure numbers, whose round-off does not shrink with them."""

_MOST_RATIO = 0.7


def histories(run: Run, member: int, finer: Sequence[Run], place: int, name: str) -> Array:
    """Return an observable as (level, time), for as long as all three levels have it."""
    values = np.stack([run.norms[name][member], *(each.norms[name][place] for each in finer)])
    return values[:, np.logical_and.accumulate(np.isfinite(values).all(axis=0))]


def error_bars(run: Run, chosen: Sequence[int], finer: Sequence[Run]) -> dict[str, NDArray[Any]]:
    """Return the columns of the table, with a row for each member and observable."""
    rows = [row for place, member in enumerate(chosen) for row in _rows(run, member, finer, place)]
    return _as_columns(rows)


def _as_columns(rows: Sequence[Sequence[Any]]) -> dict[str, NDArray[Any]]:
    kinds = (np.int64, object, np.float64, np.float64, np.float64, np.float64, object)
    return {
        name: np.array([row[index] for row in rows]).astype(kind)
        for index, (name, kind) in enumerate(zip(COLUMNS, kinds, strict=True))
    }


def _rows(run: Run, member: int, finer: Sequence[Run], place: int) -> Iterator[tuple[Any, ...]]:
    ends = [run.members["t_final"][member], *(each.members["t_final"][place] for each in finer)]
    if np.ptp(ends) == 0:
        fields = [_metric(run, member), *(_metric(each, place) for each in finer)]
        shape = as_shape(np.max([g.shape[-3:] for g in fields], axis=0).tolist())
        values = np.stack(
            [
                resampled(State(_METRIC, pack(g)[:, None]), space_of(run), shape)
                .packed.flatten()
                .numpy()
                for g in fields
            ]
        )
        worst = np.abs(values[0] - values[2]).argmax()
        yield member, METRIC, ends[0], np.abs(values[0]).max(), *_estimate(values, worst, 0.0)
    else:
        yield member, "t_final", ends[0], ends[0], *_estimate(np.array(ends)[:, None], 0, 0.0)
    # The round-off in a curvature is that of the shortest wave's k², whatever its own size.
    shortest = (np.pi * max(np.divide(_points(finer[-1]), space_of(run, member).box))) ** 2
    for name in observables(run) or ["l2_h", "l2_m"]:
        values = histories(run, member, finer, place, name)
        if count := values.shape[1]:
            floor = (
                1e-2 * shortest
                if name in ("l2_h", "l2_m", "wall_h", "wall_m")
                else 1.0 * (name in _PURE)
            )
            yield member, name, run.t[count - 1], values[0, -1], *_estimate(values, -1, floor)


def _points(run: Run) -> tuple[int, ...]:
    with open_hdf5(run.path / "final.h5") as file:
        return tuple(file["g"].shape[-3:])


def _metric(run: Run, member: int) -> torch.Tensor:
    with open_hdf5(run.path / "final.h5") as file:
        return torch.from_numpy(file["g"][member])


def _estimate(values: Array, at: Any, floor: float) -> tuple[float, float, str]:
    """Return the error of the first level at one place, the rate and the verdict.

    The rate is log₂ of the ratio of the two differences between levels, each as an r.m.s. The error
    is the distance to the finest level, plus what a geometric series would still add.
    """
    first, second = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=1))
    distance, last = abs(values[0, at] - values[2, at]), abs(values[1, at] - values[2, at])
    if max(first, second) <= 10 * IN_RUN * max(np.abs(values).max(), floor):
        return float(max(distance, last)), np.nan, ROUND_OFF
    rate = float(np.log2(first / second)) if first and second else np.nan
    if second >= _MOST_RATIO * first:
        return float(max(np.ptp(values[:, at]), first, second)), rate, DIVERGES
    return float(distance + last * second / (first - second)), rate, CONVERGES


def write_error_bars(folder: Path, table: dict[str, NDArray[Any]]) -> None:
    """Write the table into a run's folder."""
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *zip(*(table[n].tolist() for n in COLUMNS), strict=True)])
    write_text(folder / _FILE, text.getvalue())


def read_error_bars(folder: Path) -> dict[str, NDArray[Any]] | None:
    """Return a run's table, if it has one."""
    if not (folder / _FILE).is_file():
        return None
    _, *rows = csv.reader(io.StringIO(read_text(folder / _FILE)))
    return _as_columns(rows)
