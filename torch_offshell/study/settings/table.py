"""Reading a table of members, as people save one."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.tables import unescape
from torch_offshell.io.text import read_text
from torch_offshell.names import names as built_in
from torch_offshell.study.settings.values import (
    PARAMETERS,
    cell_number,
    plain,
    require_member_count,
)

Table = dict[str, list[float] | list[str]]
Row = tuple[int, list[str]]

RESULT_COLUMNS = built_in("result", "outcome")

_DELIMITERS = (",", ";", "\t", "|", " ")
_LABELS = ("label", "name", "id", "tag", "note", "notes", "comment", "run", "case")
_TOTALS = ("total", "totals", "grandtotal", "sum")
_INDEX = re.compile(r"|member|index|unnamed:\d+")
_SPREADSHEET_ERROR = re.compile(r"\s*(#[A-Z/0]+[!?]|#N/?[AV]|####+)\s*$")
_RULE = re.compile(r"[\s:]*---[\s:-]*")
_PREAMBLE_ROWS = 100


def _key(title: str) -> str:
    """Reduce a column's title to what identifies it."""
    key = re.sub(r"[\s_\-$\\{}]", "", plain(title).lstrip("#%").lower())
    return re.sub("(var)?epsilon|ε", "eps", key)


class _Names:
    """Recognises the titles of the built-in parameters, the user's `own` and `method`."""

    def __init__(self, own: Collection[str]) -> None:
        self.parameters = [*PARAMETERS, *own]
        self.by_key = {_key(name): name for name in (*self.parameters, "method")}

    def get(self, title: str) -> str | None:
        """Return the name that a title stands for. An exact match comes first."""
        return title.strip() if title.strip() in self.parameters else self.by_key.get(_key(title))


def read_table(path: Path, own: Collection[str] = ()) -> Table:
    """Return the columns of parameters as numbers, and `method` and the labels as text."""
    text, names = read_text(path), _Names(own)
    delimiter, line = _find_header(text, path, names)
    try:
        rows = _rows(text, delimiter, line)
        _, titles = next(rows)
        body = []
        for row in _data_rows(rows, titles, names):
            body.append(row)
            require_member_count(len(body), str(path))
    except csv.Error as error:
        raise InputError(f"{path} is not a well-formed table: {error}.") from None
    if not body:
        raise InputError(f"{path} has a header but no rows.")
    for number, cells in body:
        if any(cell.strip() for cell in cells[len(titles) :]):
            raise InputError(
                f"{path}, row {number}: there are {len(cells)} cells under {len(titles)} titles. "
                "Quote any cell that holds the separator, a decimal comma included."
            )
        cells += [""] * (len(titles) - len(cells))
    if len(body) > 1 and any(_key(cell).rstrip(":") in _TOTALS for cell in cells):
        raise InputError(f"{path}, row {number}: this looks like a total, not a member. Remove it.")
    return _columns(path, [title.strip() for title in titles], body, names)


def _rows(text: str, delimiter: str, first: int) -> Iterator[Row]:
    """Yield each row with content from the header's line on, with the number of its first line."""
    lines = io.StringIO(text)
    for _ in range(first - 1):  # A stray quote above the header must not swallow it.
        lines.readline()
    spaced = (" ".join(line.split()) for line in lines) if delimiter == " " else lines
    reader = csv.reader(spaced, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first
    for cells in reader:
        if delimiter == " " and number == first and cells[:1] in (["#"], ["%"]):
            cells = cells[1:]
        if any(cell.strip() for cell in cells) and not _RULE.fullmatch("".join(cells)):
            yield number, cells
        number = first + reader.line_num


def _data_rows(rows: Iterator[Row], titles: list[str], names: _Names) -> Iterator[Row]:
    """Skip comments and repeats of the header. A label that begins with # is no comment."""
    numeric = [i for i, title in enumerate(titles) if names.get(title) in names.parameters]
    for number, cells in rows:
        is_data = any(cell_number(cells[i]) is not None for i in numeric if i < len(cells))
        marked = cells[0].lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(cells[0])
        if not (marked and (0 in numeric or not is_data)) and cells != titles:
            yield number, cells


def _find_header(text: str, path: Path, names: _Names) -> tuple[str, int]:
    """Return the separator and the line that best look like parameter names above numbers."""
    lines = text[:1_000_000].split("\n")[: _PREAMBLE_ROWS + 10]
    candidates = []
    for line, content in enumerate(lines[:_PREAMBLE_ROWS], start=1):
        for delimiter in _DELIMITERS if content.strip() else ():
            try:
                rows = _rows("\n".join(lines), delimiter, line)
                number, titles = next(rows)
                _, below = next(_data_rows(rows, titles, names), (0, []))
            except (csv.Error, StopIteration):
                continue
            known = [i for i, title in enumerate(titles) if names.get(title)]
            has_numbers = any(cell_number(below[i]) is not None for i in known if i < len(below))
            if number == line and known:
                score = has_numbers, len(known), len(below) == len(titles), line
                candidates.append((score, delimiter))
    if not candidates:
        raise InputError(
            f"{path} has no header that names a parameter. Its columns may be: "
            f"{', '.join(names.by_key.values())}, and text such as a label."
        )
    score, delimiter = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, score[-1]


def _columns(path: Path, titles: list[str], body: list[Row], names: _Names) -> Table:
    from_a_run = set(RESULT_COLUMNS[:4]) <= set(titles)
    restore: Callable[[str], str] = unescape if from_a_run else str
    table: Table = {}
    for index, title in enumerate(titles[: titles.index("reason")] if from_a_run else titles):
        cells = [(number, row[index].strip()) for number, row in body]
        filled = [cell for _, cell in cells if cell]
        numeric = 2 * sum(cell_number(cell) is not None for cell in filled) > len(filled)
        is_index = _INDEX.fullmatch(_key(title)) and (not filled or all(map(str.isdigit, filled)))
        if is_index or (from_a_run and title in RESULT_COLUMNS):
            continue
        name = names.get(title) or restore(title) or "label"
        if name in table:
            raise InputError(f"{path} has the column {name!r} twice.")
        if name in names.parameters:
            table[name] = [_cell_value(path, number, title, cell) for number, cell in cells]
        elif numeric and _key(title) not in _LABELS:
            raise InputError(f"{path}: {unknown('column of numbers', title, names.parameters)}")
        else:
            table[name] = [cell.lower() if name == "method" else restore(cell) for _, cell in cells]
    return table


def _cell_value(path: Path, row: int, column: str, cell: str) -> float:
    value = cell_number(cell)
    if value is None:
        fault = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        raise InputError(f"{path}, row {row}, column {column}: {fault}.")
    return value
