"""Reading a run's folder back, also while it is being written."""

import csv
import io
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.errors import InputError
from torch_offshell.io.files import PathLike, require_format
from torch_offshell.io.histories import read_histories
from torch_offshell.io.results import Array, Run
from torch_offshell.io.tables import unescape
from torch_offshell.io.text import read_text


def load_run(path: PathLike) -> Run:
    """Read a run, finished or not, into arrays by member and time."""
    folder = Path(path)
    if not (folder / "study.toml").is_file():
        raise InputError(f"{folder} is not a run's folder: it has no study.toml.")
    if not (folder / "run.json").is_file():
        raise InputError(f"{folder} has no results yet. Continue it with offshell resume.")
    try:
        return _load(folder)
    except InputError:
        raise
    except (OSError, ValueError, LookupError) as error:
        raise InputError(
            f"The results in {folder} are damaged ({error}). offshell resume writes them again."
        ) from None


def _load(folder: Path) -> Run:
    environment = json.loads(read_text(folder / "run.json"))
    require_format(environment["format"], folder)
    header, *rows = csv.reader(io.StringIO(read_text(folder / "members.csv"), newline=""))
    numeric = {*environment["parameters"], "t_final", *header[header.index("reason") + 1 :]}
    members: dict[str, NDArray[Any]] = {}
    for name, *cells in zip(header, *filter(None, rows), strict=True):
        if name == "member":
            members[name] = np.array(cells, dtype=np.int64)
        elif name in numeric:
            members[name] = np.array([cell or "nan" for cell in cells], dtype=np.float64)
        else:
            members[unescape(name)] = np.array([unescape(cell) for cell in cells], dtype=object)
    count = len(members["member"])
    t, norms = _by_member(folder / "norms.csv", count)
    return Run(
        path=folder,
        settings=tomllib.loads(read_text(folder / "study.toml")),
        environment=environment,
        t=t,
        norms=norms,
        parameters={name: members[name] for name in environment["parameters"]},
        members=members,
        spectra=_by_member(folder / "spectra.csv", count)[1],
        histories=read_histories(folder, count, t),
        events=_events(folder / "events.csv"),
    )


def _events(path: Path) -> dict[str, NDArray[Any]]:
    rows = csv.reader(io.StringIO(read_text(path) if path.exists() else "", newline=""))
    table: dict[str, NDArray[Any]] = {}
    for index, (name, *cells) in enumerate(zip(*filter(None, rows), strict=True)):
        values = [unescape(cell) or "nan" for cell in cells]
        table[name] = np.array(values, dtype=(np.int64, object, np.float64)[min(index, 2)])
    return table


def _by_member(path: Path, count: int) -> tuple[Array, dict[str, Array]]:
    """Read rows of (member, key, values...) into the sorted keys and arrays (member, key)."""
    with path.open(encoding="utf-8-sig") as file:
        names = file.readline().strip().split(",")
        # A line without its end is still being written.
        lines = (line.split(",") for line in file if line.endswith("\n") and line.strip())
        table: NDArray[Any] = np.fromiter(lines, dtype=np.dtype((np.float64, len(names))))
    keys, places = np.unique(table[:, 1], return_inverse=True)
    values = np.full((len(names) - 2, count, max(len(keys), 1)), np.nan)
    values[:, table[:, 0].astype(np.int64), places] = table[:, 2:].T
    return keys if len(keys) else np.zeros(1), dict(zip(names[2:], values, strict=True))
