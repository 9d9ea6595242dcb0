"""What the terminal says of finished work: a row for each of a few members, or else ranges."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich import box
from rich.table import Table

from torch_offshell.cli.console import plain_console
from torch_offshell.io.error_bars import DIVERGES
from torch_offshell.io.results import Run, describe, last_value, swept, untrusted

_MOST_ROWS, _MOST_NAMED = 12, 5
_SMALL = ("l2_h", "l2_m", "error", "relative_h")

Columns = Mapping[str, NDArray[Any]]


def _print_table(titles: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    table, console = (
        Table(*titles, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True),
        plain_console(),
    )
    for row in rows:
        table.add_row(*row)
    console.width = 400  # A narrow terminal may wrap the table, but must not cut its numbers.
    console.print(table)


def _cell(name: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:.3e}" if name in _SMALL else f"{value:.6g}"


def _print_rows(columns: Columns) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    _print_table(columns, (map(_cell, columns, row) for row in rows))


def _print_ranges(columns: Columns) -> None:
    finite = {k: v[np.isfinite(v)] for k, v in columns.items() if v.dtype == np.float64}
    rows = (
        [name, *(_cell(name, float(reduce(values))) for reduce in (np.min, np.median, np.max))]
        for name, values in finite.items()
        if len(values)
    )
    _print_table(("", "least", "median", "greatest"), rows)


def _listed(members: Sequence[int] | NDArray[Any]) -> str:
    more = f" and {len(members) - _MOST_NAMED} more" if len(members) > _MOST_NAMED else ""
    return ", ".join(map(str, members[:_MOST_NAMED])) + more


def of_run(run: Run) -> None:
    """Print the results, and the members that need attention."""
    names = ("member", "method", *swept(run.parameters), "status", "t_final", "t_trusted")
    has_matter = "density_power" in run.spectra or "Lambda" in run.parameters
    shown = ["l2_h", "l2_m", "error", *["relative_h", "efolds"] * has_matter]
    columns = {name: run.members[name] for name in names}
    for name in (name for name in (*shown, *run.settings.get("observe", ())) if name in run.norms):
        columns[name] = last_value(run, name)
    iterations = run.norms["iterations"][:, 1:]
    steps = np.maximum(np.isfinite(iterations).sum(axis=1), 1)
    columns["iterations"] = (np.nansum(iterations, axis=1) / steps).round(2)
    (_print_rows if len(run.status) <= _MOST_ROWS else _print_ranges)(columns)
    counts = ", ".join(f"{count} {status}" for status, count in Counter(run.status).items())
    files = "map.png" if (run.path / "map.png").exists() else "norms.png"
    for line in (
        f"{counts}.",
        *_attention(run),
        f"Results are in {run.path}: see {files} and report.html.",
    ):
        plain_console().print(line)


def _attention(run: Run) -> Iterable[str]:
    reasons, trusted = run.members["reason"], run.members["t_trusted"]
    early = [member for member, status in enumerate(run.status) if status != "finished"]
    for member in early[:_MOST_NAMED]:
        outcome = f"{run.status[member]}. {reasons[member]}"
        yield f"Member {member} ({describe(run, member)}) ended early: {outcome}"
    if len(early) > _MOST_NAMED:
        yield f"So did member {_listed(early[_MOST_NAMED:])}: see members.csv."
    until = f"The condition {run.settings.get('until')} was met."
    notes = {i: reason.replace(until, "").strip() for i, reason in enumerate(reasons)}
    noted = [member for member, note in notes.items() if note and run.status[member] == "finished"]
    for member in noted[:_MOST_NAMED]:
        yield f"Member {member} ({describe(run, member)}): {notes[member]}"
    if len(noted) > _MOST_NAMED:
        yield f"Member {_listed(noted[_MOST_NAMED:])} needs attention too: see members.csv."
    if len(suspect := untrusted(run)):
        yield (
            f"Member {_listed(suspect)} cannot be trusted to the end, the first not past t = "
            f"{trusted[suspect].min():g}."
        )
    # Solved data is always on its floor, which then thwarts no law.
    has_violation = run.norms["inside_h"][:, 0] + run.norms["inside_m"][:, 0] > 1e3 * (
        run.norms["outside_h"][:, 0] + run.norms["outside_m"][:, 0]
    )
    is_corrected = (run.members["method"] != "free") & (run.norms["relative_h"][:, 0] > 1e-7)
    if len(
        floored := np.flatnonzero(
            np.isfinite(run.members["t_floor"]) & has_violation & is_corrected
        )
    ):
        yield (
            f"Truncation floor hit by member {_listed(floored)}, first at t = "
            f"{run.members['t_floor'][floored].min():g}: the violation lies outside the kept band. "
            "Raise --n to lower it, or use --n auto."
        )


def of_error_bars(folder: Path, table: Columns) -> None:
    """Print the error bars, or for many members each observable's worst."""
    names, rows = table["observable"], np.arange(len(table["member"]))
    if len(set(table["member"].tolist())) > 2:
        plain_console().print("For each observable, the member with the largest error:")
        errors = (np.where(names == name, table["error"], -1) for name in dict.fromkeys(names))
        rows = np.array([each.argmax() for each in errors])
    _print_rows({name: column[rows] for name, column in table.items()})
    for name in dict.fromkeys(names[failing := table["verdict"] == DIVERGES]):
        members = _listed(table["member"][failing & (names == name)])
        plain_console().print(f"{name} does not converge for member {members}: its bar is a guess.")
    plain_console().print(f"See convergence.csv and convergence.png in {folder}, and report.html.")


def of_thresholds(folder: Path, table: dict[str, Any]) -> None:
    """Print a search's results."""
    console = plain_console()
    varying = [name for name in list(table)[:-3] if len({*table[name].tolist()}) > 1]
    for row, (value, error) in enumerate(zip(table["threshold"], table["error"], strict=True)):
        labels = "".join(f"{name} = {table[name][row]}  " for name in varying)
        found = f"{value:.9g} ± {error:.2g}  " if np.isfinite(value) else ""
        console.print(f"{labels}{found}{table['verdict'][row]}")
    console.print(f"The table is {folder / 'thresholds.csv'}, and the figure thresholds.png.")
