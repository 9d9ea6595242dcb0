"""Warnings about a name that is the user's, and that somewhere means something else too."""

from collections.abc import Mapping

from torch_offshell.names import meaning, warn_of_clash
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.numerics.formulas.functions import CONSTANTS
from torch_offshell.observables.observable import OBSERVABLES

HELPER = "a helper in [initial]"
_RENAME = "Give yours another name."


def conditions_of(events: Mapping[str, str], until: str | None) -> dict[str, object]:
    """Return the conditions by the names of their settings."""
    return {**{f"events.{name}": text for name, text in events.items()}, "until": until}


def warn_of_clashes(
    own: Mapping[str, str], observe: Mapping[str, object], others: Mapping[str, object]
) -> None:
    """Look through the formulas of `observe`, and the `others` by the names of their settings.

    `own` says what each of the user's names is: a field, a parameter or a `HELPER`.
    """
    texts = {f"observe.{name}": text for name, text in observe.items()} | dict(others)
    words = {k: Formula(k, text).words for k, text in texts.items() if isinstance(text, str)}

    def built_in(name: str) -> str | None:
        is_known = name in OBSERVABLES or name == "Lambda"
        return meaning(name) if is_known else meaning(name, "symbol", "field")

    for name, role in own.items():
        users = [label for label, used in words.items() if name in used]
        of_laws = [label for label in users if label.startswith("law_")]
        if of_laws and meaning(name, "law") and (name != "M" or "law_m" in of_laws):
            outcome = f"In {of_laws[0]} it is the constraint. {_RENAME}"
            warn_of_clash(name, role, meaning(name, "law"), outcome)
        elif role == HELPER and users and built_in(name):
            warn_of_clash(name, role, built_in(name), f"{users[0]} gets the latter. {_RENAME}")
        elif role != HELPER and meaning(name, "standard", "diagnostic"):
            outcome = f"Formulas get yours, and norms.csv has the latter. {_RENAME}"
            warn_of_clash(name, role, meaning(name, "standard", "diagnostic"), outcome)

    order = [*(f"observe.{name}" for name in observe), "until"]
    order += [label for label in others if label.startswith("events.")]
    for place, (name, text) in enumerate(observe.items()):
        other = built_in(name) if own.get(name, HELPER) == HELPER else own[name]
        users = [k for k in order if k != order[place] and name in words.get(k, ())]
        if other and users and str(text).strip() != name:
            gets_column = order.index(users[-1]) > place and name not in CONSTANTS
            meant = "your column, which is one number" if gets_column else "the latter"
            outcome = f"{users[-1]} gets {meant}. Give the column another name."
            warn_of_clash(name, "a column in [observe]", other, outcome)
