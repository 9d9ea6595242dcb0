"""The parameters that can be swept, and how their values are written."""

import math
import re
import unicodedata
from dataclasses import dataclass

from torch_offshell.errors import InputError

MAX_MEMBERS = 100_000

PARAMETERS = {
    "A": "The trace of K in the paper's data.  [default: 0.02]",
    "eps1": "The paper's ε1.  [default: 0.01]",
    "eps2": "The paper's ε2.  [default: 0.0005]",
    "amplitude": "The amplitude of a wave.",
    "kasner_u": "Kasner's parameter u.  [default: 2]",
    "slice": "Which members of a data file to use.  [default: all]",
    "noise": "The amplitude of uniform noise on every variable.",
    "seed": "The seed of the noise and of random fields.  [default: 0]",
    "rate": "The decay rate of the constraints.  [default: 0.4]",
    "rate_h": "The decay rate of H alone.",
    "rate_m": "The decay rate of M alone.",
    "diffusivity": "The coefficient of the diffusion law.  [default: 0.1]",
    "damping": "That of the shift gamma-driver.  [default: 1]",
    "Lambda": "The cosmological constant.",
    "w": "The p / ρ of a perfect fluid.  [default: 0 if the data has rho]",
}
"""Each with its help, in the order of the product: the last varies fastest."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Interval:
    """`first:last`, from which a Sobol sample is drawn."""

    first: float
    last: float


def plain(text: str) -> str:
    """Undo typography: wide digits, subscripts, special spaces, and dashes for a minus sign."""
    return re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text)).strip(
        " \t\n\u200b\u200e\u200f\ufeff"
    )


def to_number(value: object) -> float | None:
    """Return the finite number that `value` is or spells, if any."""
    if isinstance(value, str):
        text = plain(value)
        value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        return None
    return None if math.isnan(value) else float(value)


def cell_number(cell: str) -> float | None:
    """Return the number in a table's cell. A comma that is left inside one is a decimal comma."""
    return to_number(cell.replace(",", "."))


def require_member_count(count: float, cause: str) -> None:
    """Refuse an ensemble past the limit."""
    if count > MAX_MEMBERS:
        raise InputError(
            f"{cause} asks for {count:,.0f} members, past the limit of {MAX_MEMBERS:,}. "
            "Use fewer values, or a --sobol sample."
        )


def parse_values(name: str, given: object, sampled: bool = False) -> list[float] | Interval:
    """Read a value, a list, `a,b,c` or `first:last:count`; if `sampled`, ranges are intervals."""

    def number(item: object) -> float:
        value = to_number(item)
        if value is None:
            raise InputError(
                f"{name}: {item!r} is not a finite number. "
                "Give a value, a list a,b,c or a range first:last:count."
            )
        return value

    if isinstance(given, str) and ":" in given:
        first, last, *rest = map(number, given.split(":"))
        if sampled and len(rest) < 2:
            return Interval(first, last)
        if len(rest) != 1 or rest[0] < 1 or not rest[0].is_integer():
            raise InputError(
                f"{name}: {given!r} is not first:last:count with a whole count above zero. "
                "A range without a count needs --sobol."
            )
        require_member_count(rest[0], f"{name} = {given}")
        # Rounded to the range's own scale, so that 0.015 and 0 come out as typed.
        digits = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1))
        shares = (index / max(rest[0] - 1, 1) for index in range(int(rest[0])))
        return [round(first * (1 - share) + last * share, digits) + 0.0 for share in shares]
    items = given.split(",") if isinstance(given, str) else given
    values = [number(item) for item in (items if isinstance(items, list) else [items])]
    if not values:
        raise InputError(f"{name} has no values.")
    return values
