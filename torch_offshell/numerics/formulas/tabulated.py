"""Functions that are given by tables, and how a formula's text carries them.

The tables follow the text as JSON. So they go wherever it goes: to workers, and into slice files.
"""

import json
import re
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.formulas.functions import Function
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.rules import Scalar, apply, plain

Tables = Mapping[str, Mapping[str, Sequence[float]]]
"""Each function's `x` and `y`."""
_MARK, _DEGREE = "\ntables: ", 5


def with_tables(text: str, tables: Tables) -> str:
    """Return a formula's text, followed by the tables that it calls."""
    own = {name: dict(tables[name]) for name in re.findall(r"(\w+)\s*\(", text) if name in tables}
    return text + _MARK + json.dumps(own) if own and _MARK not in text else text


def split_tables(source: str) -> tuple[str, dict[str, Function]]:
    """Undo `with_tables`, and give each table as a function."""
    text, _, tables = source.partition(_MARK)
    return text, _functions(tables) if tables else {}


@lru_cache(maxsize=32)
def _functions(text: str) -> dict[str, Function]:
    try:
        splines = {name: Spline(name, **table) for name, table in json.loads(text).items()}
    except (json.JSONDecodeError, TypeError, AttributeError):
        raise InputError("The tables after a formula are damaged.") from None
    return {name: Function(each, when_not_finite=each.fault) for name, each in splines.items()}


class Spline:
    """The quintic spline through a table. It is NaN beyond the table's range.

    It is one in ln x if the rows are more evenly spaced in that, as a spectrum's are. It is then
    one of ln y too, if all y are positive.
    """

    def __init__(self, name: str, x: Sequence[float], y: Sequence[float]) -> None:
        from scipy.interpolate import PPoly, make_interp_spline  # Slow to import.

        u, v = np.array(x, dtype=np.float64), np.array(y, dtype=np.float64)
        if u.shape != v.shape or u.size < 2 or not (np.diff(u) > 0).all():
            raise InputError(f"The table {name} needs two rows or more, each with another x.")
        self._name, self._range = name, (u[0], u[-1])
        self._of_log = u[0] > 0 and np.diff(np.log(u)).max() / np.ptp(np.log(u)) < (
            0.5 * np.diff(u).max() / np.ptp(u)
        )
        self._is_log = self._of_log and (v > 0).all()
        u, v = np.log(u) if self._of_log else u, np.log(v) if self._is_log else v
        self._pieces = PPoly.from_spline(make_interp_spline(u, v, min(_DEGREE, len(u) - 1)))
        self._ends, self._on = (u[0], u[-1]), cache(self._coefficients)

    def _coefficients(self, order: int, device: torch.device) -> tuple[Tensor, Tensor]:
        pieces = self._pieces.derivative(order)
        kept = np.diff(pieces.x) > 0
        with torch.inference_mode(False):
            starts = torch.tensor(pieces.x[:-1][kept], device=device)
            return starts, torch.tensor(pieces.c[:, kept], device=device)

    def _derivative(self, u: Scalar, order: int) -> Scalar:
        if isinstance(u, Dual):
            slope = apply("mul", self._derivative(u.value, order + 1), u.slope)
            return Dual(self._derivative(u.value, order), slope)
        if not isinstance(u, Tensor):
            return float(
                self._derivative(torch.tensor(u, dtype=torch.float64, device="cpu"), order)
            )
        starts, coefficients = self._on(order, u.device)
        piece = (torch.bucketize(u.detach().contiguous(), starts, right=True) - 1).clamp_min(0)
        (value, *lower), offset = coefficients[:, piece], u - starts[piece]
        for coefficient in lower:
            value = value * offset + coefficient
        (low, high), slack = self._ends, 1e-14 * max(map(abs, self._ends))
        return value.where((u >= low - slack) & (u <= high + slack), torch.nan)

    def __call__(self, x: Scalar) -> Scalar:
        """Return the value, of a dual number too."""
        value = self._derivative(apply("log", x) if self._of_log else x, 0)
        return apply("exp", value) if self._is_log else value

    def fault(self, x: Scalar) -> str:
        """Say which value lies beyond the range."""
        (low, high), values = self._range, torch.as_tensor(plain(x))
        worst = float(values.min() if values.min() < low else values.max())
        return f"{self._name} is tabulated from {low:g} to {high:g}, but is asked for {worst:.6g}."
