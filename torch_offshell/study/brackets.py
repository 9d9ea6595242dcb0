"""What a search knows about one threshold, and what it tries next."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NEAR, FAR = range(3), range(3, 8)
"""The rungs of a `ladder`."""


class Trial(NamedTuple):
    """A member's value, and its outcome: 1, 0, or NaN if it failed."""

    value: float
    outcome: float
    is_trusted: bool


def _changes(trials: Sequence[Trial]) -> list[tuple[Trial, Trial]]:
    counted = sorted(trial for trial in trials if not math.isnan(trial.outcome))
    return [(a, b) for a, b in itertools.pairwise(counted) if a.outcome != b.outcome]


@dataclass(frozen=True)
class Bracket:
    """The span of all the changes among some `trials`.

    It `is_stuck` unless it halves, and `is_ambiguous` if its first round had several changes.
    """

    low: float
    high: float
    trials: tuple[Trial, ...] = ()
    is_stuck: bool = False
    is_ambiguous: bool = False

    def next_values(self, parts: int, width: float) -> list[float]:
        """Return the values that cut it into at most so many parts, or none if it is done."""
        values = np.linspace(self.low, self.high, parts + 1)
        if not self.trials:
            return [*values.tolist()]
        if (
            self.is_stuck
            or self.is_ambiguous
            or self.high - self.low <= width
            or not (np.diff(values) > 0).all()
        ):
            return []
        return [*values[1:-1].tolist()]

    def narrowed(self, new: Sequence[Trial]) -> "Bracket":
        """Return it with these trials too."""
        if not new:
            return self
        if not (changes := _changes(trials := (*self.trials, *new))):
            return Bracket(self.low, self.high, trials, is_stuck=True)
        low, high = changes[0][0].value, changes[-1][1].value
        is_stuck = high - low > 0.51 * (self.high - self.low)
        return Bracket(low, high, trials, is_stuck, len(changes) > 1 and not self.trials)

    @property
    def has_threshold(self) -> bool:
        """Whether the outcome differs between its ends, and at first changed only once."""
        return len(_changes(self.trials)) % 2 == 1 and not self.is_ambiguous

    def ladder(self, least: float, most: float, rungs: range) -> list[float]:
        """Return its ends, and values ever further beyond them, for a finer resolution to try."""
        steps = (self.high - self.low) * (2.5 ** np.array(rungs) - 1) / 3
        values = np.clip([*(self.low - steps), *(self.high + steps)], least, most)
        return [*np.unique(values).tolist()] * self.has_threshold

    def is_borne_out(self, finer: Sequence[Trial]) -> bool:
        """Whether its change is among these trials too, in the same direction."""
        own, theirs = _changes(self.trials), _changes(finer)
        return len(theirs) % 2 == 1 and theirs[0][0].outcome == own[0][0].outcome


def verdict(bracket: Bracket, finer: Sequence[Trial]) -> tuple[float, float, str]:
    """Return the threshold, its error and the verdict.

    The error is half the bracket, plus the furthest that the finer run's change can lie from it.
    """
    changes, confirmed = _changes(bracket.trials), _changes(finer)
    failed = [trial.value for trial in bracket.trials if math.isnan(trial.outcome)]
    several = "the outcome changes more than once, between " + "; ".join(
        f"{a.value:.9g} and {b.value:.9g}" for a, b in changes
    )
    if not changes:
        seen = {trial.outcome for trial in bracket.trials if not math.isnan(trial.outcome)}
        same = f"the ends do not differ: the outcome is always {'true' if any(seen) else 'false'}"
        lost = f", but {len(failed)} of {len(bracket.trials)} members failed" * bool(failed)
        return math.nan, math.nan, same + lost if seen else "every member failed"
    if not bracket.has_threshold:
        return math.nan, math.nan, several
    if not bracket.is_borne_out(finer):
        place = f"between {bracket.low:.9g} and {bracket.high:.9g}"
        return math.nan, math.nan, f"a finer resolution does not bear out the change {place}"
    middle, half = (bracket.low + bracket.high) / 2, (bracket.high - bracket.low) / 2
    shift = max(abs(end.value - middle) for end in (confirmed[0][0], confirmed[-1][1]))
    notes = {
        several: len(changes) > 1,
        "members within the bracket failed": any(bracket.low < v < bracket.high for v in failed),
        "the nearest members are not trusted, so the error rests on the finer run": not all(
            trial.is_trusted for trial in (changes[0][0], changes[-1][1])
        ),
    }
    return (
        middle,
        half + shift,
        "; ".join(["found", *(note for note, is_so in notes.items() if is_so)]),
    )
