"""When a member's numbers cannot be taken at their word, judged from its recorded norms."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Norms = Mapping[str, Array]

_LEAST_ACCURACY = 1e-13
"""Round-off in the spectral derivatives leaves about this much."""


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
        column = norms[name] + _LEAST_ACCURACY * (name == "step_error")
        for member in np.flatnonzero((column > 4 * accuracy).any(axis=1)):
            since = t[(column[member] > 4 * accuracy).argmax()]
            note = f"The accuracy is not met from t = {since:.6g}: {cause}."
            notes[member] = f"{notes[member]} {note.format(np.nanmax(column[member]))}".strip()
    return notes
