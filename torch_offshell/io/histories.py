"""`histories.csv`: spectra or radial profiles, through time."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torch_offshell.io.files import replacing
from torch_offshell.io.results import Array, Run, boxes, points, space_of
from torch_offshell.io.text import read_text
from torch_offshell.numerics.domain.walled import domain_of

_FILE = "histories.csv"


def gathered(record: Mapping[str, Array]) -> dict[str, Array]:
    """Return the columns such as `phi[3]` of a record, as (member, time, index) by name."""
    groups: dict[str, list[Array]] = {}
    for key in (key for key in record if "[" in key):
        groups.setdefault(key.partition("[")[0], []).append(record[key])
    return {name: np.stack(columns, axis=2) for name, columns in groups.items()}


def places(run: Run, count: int) -> tuple[str, Array]:
    """Return what the index counts, the nodes' r or the shells' k, as (member, index)."""
    if (space := space_of(run)).is_spherical:
        return "r", np.tile(domain_of((count, 1, 1), space).axes[0].nodes, (len(run.l2_h), 1))
    varies = points(run).max(axis=0) > 1
    longest = boxes(run)[:, varies if varies.any() else [0]].max(axis=1, keepdims=True)
    return "k", 2 * np.pi / longest * np.arange(1, count + 1, dtype=np.float64)


def write_histories(run: Run) -> None:
    """Write a row for each member, report time and place."""
    if not run.histories:
        return
    values = np.stack([*run.histories.values()], axis=3)
    title, coordinates = places(run, values.shape[2])
    with replacing(run.path / _FILE) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(",".join(["member", "t", title, *run.histories]) + "\n")
        for member, step in np.argwhere(~np.isnan(run.l2_h)).tolist():
            start = f"{member},{float(run.t[step])!r},"
            rows = np.column_stack([coordinates[member], values[member, step]]).tolist()
            file.writelines(f"{start}{','.join(map(repr, row))}\n" for row in rows)


def read_histories(folder: Path, count: int, t: Array) -> dict[str, Array]:
    """Undo `write_histories`, for a run with so many members and these report times."""
    header, *lines = read_text(folder / _FILE).splitlines() if (folder / _FILE).exists() else [""]
    if not lines:
        return {}
    table = np.loadtxt(lines, delimiter=",", ndmin=2)
    table = table[np.isin(table[:, 1], t)]
    size = int((table[:, :2] == table[:1, :2]).all(axis=1).sum())
    index = np.arange(len(table)) % max(size, 1)
    values = np.full((table.shape[1] - 3, count, len(t), size), np.nan)
    values[:, table[:, 0].astype(np.int64), np.searchsorted(t, table[:, 1]), index] = table[:, 3:].T
    return dict(zip(header.split(",")[3:], values, strict=True))
