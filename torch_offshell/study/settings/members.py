"""A study's members: a product of methods, a table's rows and lists of values."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.errors import InputError
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.table import RESULT_COLUMNS, Table
from torch_offshell.study.settings.values import PARAMETERS, Interval, require_member_count

Members = dict[str, NDArray[Any]]
"""`method`, then the parameters, then any columns of text, each with an entry for each member."""

_WHOLE_NUMBERS = ("slice", "seed")


def sobol_table(intervals: Mapping[str, Interval], count: int, seed: int) -> Table:
    """Draw a scrambled Sobol sample of the intervals."""
    from scipy.stats import qmc  # Slow to import.

    if not intervals:
        raise InputError("--sobol needs a range to sample, such as --A -0.02:0.02.")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Not a power of two.
        sample = qmc.Sobol(len(intervals), seed=seed).random(count)
    table: Table = {}
    for (name, interval), shares in zip(intervals.items(), sample.T, strict=True):
        whole = name in _WHOLE_NUMBERS
        values = interval.first + shares * (interval.last - interval.first + whole)
        table[name] = (np.floor(values) if whole else values).tolist()
    return table


def expand(study: Study) -> Members:
    """Return the members of a resolved study. The method varies slowest."""
    for name, column in study.table.items():
        if name in RESULT_COLUMNS:
            raise InputError(f"The table's column {name!r} is a name of the results. Rename it.")
        if not column or (name in PARAMETERS and isinstance(column[0], str)):
            raise InputError(f"The table's column {name!r} must hold numbers.")
    if len({len(column) for column in study.table.values()}) > 1:
        raise InputError("The table's columns differ in length.")
    factors: list[Mapping[str, Any]] = [
        *([] if "method" in study.table else [{"method": study.method}]),
        *([study.table] if study.table else []),
        *({name: values} for name, values in study.parameters.items()),
    ]
    lengths = [len(next(iter(factor.values()))) for factor in factors]
    require_member_count(math.prod(lengths), "The product of the values")
    picks = np.unravel_index(np.arange(math.prod(lengths)), lengths)
    columns = {
        name: np.array(values, dtype=object if isinstance(values[0], str) else np.float64)[pick]
        for factor, pick in zip(factors, picks, strict=True)
        for name, values in factor.items()
    }
    order = ("method", *PARAMETERS, *parameters_of(columns), *columns)
    return {name: columns[name] for name in order if name in columns}


def parameters_of(members: Members) -> Members:
    """Return the numeric columns."""
    return {name: column for name, column in members.items() if column.dtype != object}
