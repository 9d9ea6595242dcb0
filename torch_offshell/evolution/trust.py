"""When a member's numbers cannot be taken at their word, judged from its recorded norms."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Norms = Mapping[str, Array]

LEAST_ACCURACY = 1e-13
"""Round-off in the spectral derivatives leaves about this much."""


_SOLVED, _BELIEVED = 1e-7, 1e-3


def began_solved(first: Norms, relative: Array) -> Array:
    """Return 1 where the first violation is numerical error: tiny, or of the truncation's size."""
    inside, outside = (
        np.hypot(first[f"{part}_h"], first[f"{part}_m"]) for part in ("inside", "outside")
    )
    return ((relative < _SOLVED) | (inside < 10 * outside)).astype(np.float64)


def lawful_norm(t: Array, norms: Norms, which: str) -> Array:
    """Return the norm `h` or `m` that the law asks for, by integrating its rate of change."""
    rate = norms[f"law_rate_{which}"]
    exponent = np.cumsum((rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(t), axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        return norms[f"l2_{which}"][:, :1] * np.exp(np.pad(exponent, ((0, 0), (1, 0))))


def trusted_until(t: Array, norms: Norms, imposes_law: ArrayLike, box: Sequence[float]) -> Array:
    """Return each member's last report time before one at which it cannot be believed.

    That is when its grid lacks a thousandth of the fields, or when a norm is over twice what the
    law asks for and over a thousandth of its terms. Without a law, the first violation is allowed.
    """
    if "unresolved" not in norms:  # Stored in format 1.
        return np.full(len(norms["l2_h"]), np.nan)
    doubtful = ~(norms["unresolved"] <= _BELIEVED) & ~np.isnan(norms["unresolved"])
    first = np.hypot(norms["l2_h"], norms["l2_m"])[:, :1]
    for which, weight in (("h", 2), ("m", 1)):
        allowed = np.where(np.reshape(imposes_law, (-1, 1)), lawful_norm(t, norms, which), first)
        # In nearly flat space the terms are noise themselves.
        with np.errstate(over="ignore"):
            noise = _SOLVED * (2 * np.pi / max(box)) ** 2 * np.exp(-weight * norms["efolds"])
        is_large = norms[f"relative_{which}"] > _BELIEVED
        doubtful |= is_large & (norms[f"l2_{which}"] > np.fmax(2 * allowed, noise))
    believed = np.logical_and.accumulate(~doubtful & ~np.isnan(norms["l2_h"]), axis=1)
    last = t[np.maximum(believed.sum(axis=1) - 1, 0)]
    return np.where(np.isnan(norms["unresolved"][:, 0]), np.nan, last)


def with_shortfalls(
    reasons: Sequence[str], t: Array, norms: Norms, accuracy: float | None
) -> list[str]:
    """Add to each member's reason what kept it from the accuracy that was asked for."""
    if accuracy is None:
        return list(reasons)
    causes = {
        "unresolved": "the grid was too coarse, by about {:.0e}. Raise --n or --max-n",
        "step_error": "round-off or the smallest step left an error of about {:.0e}",
    }
    notes = list(reasons)
    for name, cause in causes.items():
        column = norms[name] + LEAST_ACCURACY * (1 if name == "step_error" else -1)
        for member in np.flatnonzero((column > 4 * accuracy).any(axis=1)):
            since = t[(column[member] > 4 * accuracy).argmax()]
            note = f"The accuracy is not met from t = {since:.6g}: {cause}."
            notes[member] = f"{notes[member]} {note.format(np.nanmax(column[member]))}".strip()
    return notes
