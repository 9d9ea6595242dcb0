"""What is asked of a slice file, and what a format's reader finds in it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError

_MOST_NAMES = 12


@dataclass(frozen=True)
class Request:
    """A file or folder, and the user's choices.

    `matter` holds arguments of `Matter`. `settled` names settings that the caller will set itself,
    about which nothing need be assumed. `members` are those that will be used, by default all.
    """

    path: Path
    box: Any = None
    iteration: int | None = None
    level: int | None = None
    axes: str | None = None
    matter: Mapping[str, Any] = field(default_factory=dict)
    settled: Collection[str] = ()
    members: Collection[Any] = ()

    def refuse(self, *choices: str, because: str) -> None:
        """Refuse choices that mean nothing for this format."""
        for name in choices:
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply: {because}.")


@dataclass
class Contents:
    """A file's arrays by their own names, with the axes in the order x, y, z if it states one.

    Attributes:
        ignored: The names of what was not read.
        facts: What else the file states, such as the iteration.
        assumed: A sentence for each guess, with the flag that replaces it.
        states_axes: Whether the format fixes the order of the axes.
        is_geometric: Whether the format's code has G = 1.
        cell_shift: By how many cells the first point lies beyond the origin.
    """

    format: str
    arrays: dict[str, Any]
    ignored: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    states_axes: bool = True
    is_geometric: bool = False
    cell_shift: float = 0.0


Reader = Callable[[Request], Contents | None]
"""Reads a file of its own format, and returns None for any other."""


def as_text(value: Any) -> str:
    """Return a stored string, whichever way it was stored."""
    value = value.tobytes() if getattr(value, "dtype", None) in ("i1", "u1") else value
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else str(value)


def listed(names: Iterable[object]) -> str:
    """Word some names, the first few of many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - _MOST_NAMES} more" * (len(words) > _MOST_NAMES)
    return ", ".join(words[:_MOST_NAMES]) + more or "nothing"


def choose(what: str, wanted: int | None, present: Iterable[int]) -> int:
    """Return the wanted iteration or level, by default the last."""
    numbers = sorted(present)
    if wanted is not None and wanted not in numbers:
        raise InputError(f"it has no {what} {wanted}, only [{listed(numbers)}].")
    return numbers[-1] if wanted is None else wanted


def choose_level(wanted: int | None, present: Iterable[int]) -> int:
    """Return the wanted refinement level, which must be named if there are several."""
    levels = set(present)
    if wanted is None and len(levels) > 1:
        raise InputError(
            f"it uses mesh refinement, with the levels {listed(sorted(levels))}. "
            "Choose one that covers the whole box with --level."
        )
    return choose("level", wanted, levels)
