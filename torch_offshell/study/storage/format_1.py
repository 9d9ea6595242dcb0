"""Reading a checkpoint of format 1, which gave its fields and columns by position."""

from typing import Any

import numpy as np

from torch_offshell.relativity.layout import GAUGE, GEOMETRY

_COLUMNS = (
    *("l2_h", "l2_m", "iterations", "residual", "obstruction", "error"),
    *("inside_h", "inside_m", "outside_h", "outside_m", "law_rate_h", "law_rate_m"),
)
_SPECTRA = ("violation", "fields")
_BASELINE = ("violation", "pace", "least_det", "k_squared", "trusted_det")
_NOT_KEPT = ("curvature", "volume")


def migrate(
    manifest: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the manifest and the arrays as format 2 has them."""

    def batch(stored: dict[str, Any]) -> dict[str, Any]:
        baseline = np.array(stored["baseline"])
        memory = dict(zip(_BASELINE, baseline.T, strict=True))
        memory |= dict.fromkeys(_NOT_KEPT, np.full(len(baseline), np.nan))
        return stored | {"memory": memory if stored["step"] >= 0 else {}}

    arrays = {f"{k}_H" if k.startswith("image_") else k: array for k, array in arrays.items()}
    has_gauge = len(arrays["state_0"]) > 12
    named = {f"norms_{i}": column for i, column in enumerate(arrays["record"].T)}
    named |= {f"spectra_{i}": rows for i, rows in enumerate(arrays["spectra"].swapaxes(0, 1))}
    return manifest | {
        "fields": [*GEOMETRY, *GAUGE] if has_gauge else GEOMETRY,
        "norms": _COLUMNS,
        "spectra": _SPECTRA,
        "batches": [batch(stored) for stored in manifest["batches"]],
        "before_last": {chunk: batch(stored) for chunk, stored in manifest["before_last"].items()},
    }, arrays | named
