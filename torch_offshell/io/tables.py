"""Writing a run's CSV tables."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.io.files import replacing, write_text
from torch_offshell.io.results import Run

_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_members(run: Run) -> None:
    """Write `members.csv`, and `events.csv` if the run watches for any."""
    write_table(run.path / "members.csv", run.members)
    if run.events:
        write_table(run.path / "events.csv", run.events)


def write_table(path: Path, table: dict[str, NDArray[Any]]) -> None:
    """Write columns of numbers or text. NaN is an empty cell."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return escape(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(escape, table))
    columns = (column.tolist() for column in table.values())
    writer.writerows(map(cell, row) for row in zip(*columns, strict=True))
    write_text(path, text.getvalue())


def write_spectra(run: Run) -> None:
    """Write `spectra.csv`."""
    values = np.stack(list(run.spectra.values()), axis=2).tolist() if run.spectra else []
    lines = (
        _line([member, shell, *row])
        for member, shells in enumerate(values)
        for shell, row in enumerate(shells)
    )
    header = ",".join(["member", "shell", *run.spectra])
    write_text(run.path / "spectra.csv", f"{header}\n{''.join(lines)}")


def write_norms(run: Run) -> None:
    """Write `norms.csv` whole, ordered by member and time."""
    with (
        replacing(run.path / "norms.csv") as partial,
        partial.open("w", encoding="utf-8", newline="") as file,
    ):
        file.write(f"member,t,{','.join(run.norms)}\n")
        file.writelines(_norm_lines(run, range(len(run.l2_h)), slice(None)))


def append_norms(run: Run, members: Iterable[int], steps: slice) -> None:
    """Add the rows that some members have just produced."""
    with (run.path / "norms.csv").open("a", newline="") as file:
        file.writelines(_norm_lines(run, members, steps))


def _norm_lines(run: Run, members: Iterable[int], steps: slice) -> Iterator[str]:
    for member in members:
        rows = np.stack([run.t[steps], *(column[member, steps] for column in run.norms.values())])
        for row in rows.T[~np.isnan(run.l2_h[member, steps])]:
            yield _line([int(member), *row.tolist()])


def _line(values: list[float]) -> str:
    """`repr` is the shortest text that reads back as the same float."""
    return ",".join(map(repr, values)) + "\n"
