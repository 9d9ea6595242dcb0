"""Reading the tables of [functions], as spreadsheets and Boltzmann codes save them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.text import read_text
from torch_offshell.numerics.formulas.tabulated import Spline
from torch_offshell.study.settings.values import cell_number, plain

Row = tuple[int, list[str]]
_FORMS = 'a file\'s name, { file = "…", x = "COLUMN", y = "COLUMN" } or { x = […], y = […] }'


def tabulated(name: str, given: Any) -> dict[str, list[float]]:
    """Return the `x` and `y` of one entry of [functions], in the order of x."""
    given = {"file": given} if isinstance(given, str) else given
    if not name.isidentifier():
        raise InputError(f"A function cannot be called {name!r}. Use letters, digits and _.")
    if not isinstance(given, dict) or not {*given} <= {"file", "x", "y"}:
        raise InputError(f"functions.{name} must be {_FORMS}.")
    if "file" in given:
        pairs = _read(Path(str(given["file"])), given.get("x"), given.get("y"))
    else:
        x, y = (given.get(key) for key in "xy")
        if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y)):
            raise InputError(f"functions.{name} must be {_FORMS}, with lists of one length.")
        where = f"functions.{name}"
        pairs = [(_value(where, str(a)), _value(where, str(b))) for a, b in zip(x, y, strict=True)]
    ordered = sorted({*pairs})
    table = {"x": [pair[0] for pair in ordered], "y": [pair[1] for pair in ordered]}
    Spline(name, **table)
    return table


def _value(where: str, cell: str) -> float:
    if (value := cell_number(cell)) is None:
        raise InputError(f"{where}: {cell!r} is not a finite number.")
    return value


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    for number, line in enumerate(lines, start=1):
        text = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if any(cell.strip() for cell in cells):
            yield number, [cell.strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    return sum(cell_number(cell) is not None for cell in cells) > 1 and cells[0][:1] not in (
        "#",
        "%",
    )


def _read(path: Path, x: object, y: object) -> list[tuple[float, float]]:
    lines = plain(read_text(path)).splitlines()
    # The first separator that serves is taken, since commas may be decimal.
    for delimiter in "\t;|, ":
        rows = list(_rows(lines, delimiter))
        if sum(_is_data(cells) for _, cells in rows) > 1:
            break
    else:
        raise InputError(f"{path} has no two columns of numbers.")
    start = next(index for index, (_, cells) in enumerate(rows) if _is_data(cells))
    above = [row for row in rows[:start] if re.search(r"\w", "".join(row[1]))]
    titles = _titles(lines[above[-1][0] - 1], above[-1][1]) if above else []
    numeric = [i for i, cell in enumerate(rows[start][1]) if cell_number(cell) is not None]
    if len(numeric) == 3 and titles[:1] == [""] and numeric[0] == 0:
        numeric = numeric[1:]  # The index that pandas and R write.
    if len(numeric) > 2 and None in (x, y):
        raise InputError(
            f"{path} has {len(numeric)} columns of numbers, so name two of them, as in "
            f'{{ file = "{path.name}", x = 1, y = 2 }}. '
            f"Its titles are: {', '.join(titles) or 'none'}."
        )
    columns = [
        _column(path, own, titles, usual) for own, usual in zip((x, y), numeric, strict=False)
    ]
    last = above[-1][1] if above and delimiter != " " else []
    has_number = any(cell_number(cell) is not None for i, cell in enumerate(last) if i in columns)
    if has_number and len(last) > max(columns) and last[0][:1] not in ("#", "%"):
        start, above = start - 1, []  # It is no header, but a row that lacks a number.
    pairs = []
    for number, cells in rows[start:]:
        is_comment = re.match(r"[#%](?![A-Z/0]+[!?]|N/?[AV]\b)", cells[0])
        if not (is_comment or (above and cells == above[-1][1])):
            where, cells = f"{path}, row {number}", cells + [""] * max(columns)
            pairs.append((_value(where, cells[columns[0]]), _value(where, cells[columns[1]])))
    return pairs


def _titles(line: str, cells: list[str]) -> list[str]:
    """CLASS numbers its titles, which hold spaces: `1:k (h/Mpc)  2:P (Mpc/h)^3`."""
    if re.match(r"\W*1:", line):
        return [title.strip() for title in re.split(r"(?<!\S)\d+:", line.lstrip("#"))[1:]]
    first = cells[0].lstrip("#% ")
    return cells[1:] if cells[0] and not first else [first, *cells[1:]]


def _column(path: Path, given: object, titles: list[str], usual: int) -> int:
    """A column is named by its number from 1, its title, or the title without its unit."""
    if given is None or (isinstance(given, int) and given > 0):
        return usual if given is None else given - 1
    for names in (titles, [re.split(r"\s*[(\[]", title)[0] for title in titles]):
        if given in names:
            return names.index(str(given))
    raise InputError(f"{path}: {unknown('column', str(given), titles)}")
