"""When a member's numbers cannot be taken at their word, judged from its recorded norms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_offshell.numerics.round_off import IN_RUN
from torch_offshell.relativity.parts import FINISHED, RUNNING

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Norms = Mapping[str, Array]
BELIEVED = 1e-3
"""The share of a field's variation that the grid may lack, and of its terms a violation may be."""
_BELIEVED_STEPS = 1e-2
"""The same for the sum of the steps' errors, in which nothing is allowed to cancel."""
_NOISE = 1e-7
"""In units of k0². In nearly flat space the terms of the constraints are noise themselves."""
_OFF_THE_LAW, _BESIDE_TERMS, _WHEN_FREE = 2, 3, 10
"""By how much a violation may exceed the law, its first share of the terms, and its first size.
The paper's free run grows 2.5 times."""
_MISSED = 4
"""The estimates of the error are bounds, so only this many accuracies count as a miss."""


class Circumstances(NamedTuple):
    """Each member's method and its longest side with several points, and the common settings."""

    methods: NDArray[Any]
    sides: Array
    is_auto: bool
    accuracy: float | None


def prescribed_norm(t: Array, norms: Norms, which: str) -> Array:
    """Return the norm `h` or `m` that the law asks for, by integrating its rate of change."""
    rate = norms[f"law_rate_{which}"]
    exponent = np.cumsum((rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(t), axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        return norms[f"l2_{which}"][:, :1] * np.exp(np.pad(exponent, ((0, 0), (1, 0))))


def _causes(t: Array, norms: Norms, given: Circumstances) -> dict[str, Mask]:
    """Return, for each cause of distrust, the rows (member, time) in which it holds."""
    is_free = (given.methods == "free")[:, None]
    first, first_share = (
        np.hypot(norms[f"{kind}_h"], norms[f"{kind}_m"])[:, :1] for kind in ("l2", "relative")
    )
    causes = {
        "steps": norms.get("step_error", np.zeros_like(norms["l2_h"])) > _BELIEVED_STEPS,
        "grid": norms["unresolved"] > BELIEVED,
    }
    unit = (2 * np.pi / np.where(given.sides > 0, given.sides, np.inf))[:, None] ** 2
    for which, weight in (("h", 2), ("m", 1)):
        norm, share = norms[f"l2_{which}"], norms[f"relative_{which}"]
        with np.errstate(over="ignore", invalid="ignore"):
            is_large = (share > BELIEVED) & ~(
                norm <= _NOISE * unit * np.exp(-weight * norms["efolds"])
            )
        is_off = norm > _OFF_THE_LAW * prescribed_norm(t, norms, which)
        causes[f"free {which}"] = is_large & is_free & (norm > _WHEN_FREE * first)
        causes[f"off {which}"] = is_large & ~is_free & is_off
        causes[f"slow {which}"] = is_large & ~is_free & (share > _BESIDE_TERMS * first_share)
    return causes


def _believed_rows(t: Array, norms: Norms, given: Circumstances) -> NDArray[np.int64]:
    suspect = np.any([*_causes(t, norms, given).values(), np.isnan(norms["l2_h"])], axis=0)
    return np.asarray(np.logical_and.accumulate(~suspect, axis=1).sum(axis=1))


def trusted_until(t: Array, norms: Norms, given: Circumstances) -> Array:
    """Return each member's last report time before one at which it cannot be believed."""
    if "unresolved" not in norms:  # Stored in format 1.
        return np.full(len(norms["l2_h"]), np.nan)
    last = t[np.maximum(_believed_rows(t, norms, given) - 1, 0)]
    return np.where(np.isnan(norms["unresolved"][:, 0]), np.nan, last)


def with_caveats(
    reasons: Sequence[str], status: Sequence[str], t: Array, norms: Norms, given: Circumstances
) -> list[str]:
    """Add to each member's reason why it is not trusted, and what kept it from the accuracy."""
    notes = [[reason] if reason else [] for reason in reasons]
    causes, rows = _causes(t, norms, given), _believed_rows(t, norms, given)
    for member in np.flatnonzero(rows < (~np.isnan(norms["l2_h"])).sum(axis=1)).tolist():
        row = {name: column[member, rows[member]] for name, column in norms.items()}
        cause = next(name for name, holds in causes.items() if holds[member, rows[member]])
        since = f"from t = {t[rows[member]]:.6g}" if rows[member] else "from the start"
        method = given.methods[member] if rows[member] else None
        explained = _explained(cause, row, method, given)
        if status[member] not in (RUNNING, FINISHED):  # The advice is that for its failure.
            explained = explained.partition(". ")[0]
        notes[member].append(f"It is not trusted {since}: {explained}.")
    if given.accuracy:
        _add_shortfalls_(notes, t, norms, given, given.accuracy)
    return [" ".join(note) for note in notes]


def _finer_grid(given: Circumstances) -> str:
    return "Raise --max-n" if given.is_auto else "Raise --n"


def _explained(cause: str, row: Mapping[str, float], method: object, given: Circumstances) -> str:
    """Return what was measured in a row, and what would help."""
    if cause == "steps":
        remedy = "Ask for a finer" if given.accuracy else "Lower --dt, or ask for an"
        return (
            f"the time steps' errors add up to {row['step_error']:.1g} of a field's variation. "
            f"{remedy} --accuracy"
        )
    # The paper's method is unstable at the edge of the band, and more so on a finer grid.
    finer = "Use --method discrete, or else raise --n" if method == "paper" else _finer_grid(given)
    if cause == "grid":
        return f"the grid lacks {row['unresolved']:.1g} of a field's variation. {finer}"
    kind, which = cause.split()
    seen = f"{which.upper()} is {row[f'relative_{which}']:.1g} of its terms"
    if kind == "slow":
        return f"{seen}, which fall faster than the law makes it. Use --law dilution"
    if row[f"outside_{which}"] > 0.5 * row[f"inside_{which}"]:
        return f"{seen}, much of it in modes that the filter removes. {finer}"
    if kind == "free":
        return f"{seen}, and over {_WHEN_FREE} times the first violation. Use --method projected"
    seen += f", and over {_OFF_THE_LAW} times what the law asks for"
    if row["obstruction"] > 0.1 * row[f"l2_{which}"] * abs(row[f"law_rate_{which}"]):
        return (
            f"{seen}, for the geometry does not respond to its mean. Solve it first, with --project"
        )
    return f"{seen}. {'Use --method discrete' if method == 'paper' else 'Lower --dt'}"


def _add_shortfalls_(
    notes: list[list[str]], t: Array, norms: Norms, given: Circumstances, accuracy: float
) -> None:
    causes = {
        "unresolved": "the grid was too coarse, by about {:.0e}. " + _finer_grid(given),
        "step_error": "round-off or the smallest step left an error of about {:.0e}",
    }
    for name, cause in causes.items():
        column = norms[name] + IN_RUN * (1 if name == "step_error" else -1)
        for member in np.flatnonzero((column > _MISSED * accuracy).any(axis=1)):
            since = t[(column[member] > _MISSED * accuracy).argmax()]
            note = cause.format(np.nanmax(column[member]))
            notes[member].append(f"The accuracy is not met from t = {since:.6g}: {note}.")
