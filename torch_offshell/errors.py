"""The error that bad input raises, and helpers that word it."""

import difflib
import math
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input, found before any work starts. The message names the cause."""


class Stopped(RuntimeError):
    """A run has stopped early with a checkpoint, from which `resume` goes on."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `choices`, with the nearest one suggested."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(by_lower_case.values()) or "none"
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {listed}.")


def missing_extra(what: str, extra: str) -> InputError:
    """Return the error for an optional dependency that is not installed."""
    return InputError(f"{what} needs an extra. In the checkout, run: pip install '.[{extra}]'")


def require_positive(name: str, value: float) -> None:
    """Refuse anything but a finite number above zero."""
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a finite number above zero, but it is {value}.")
