"""The numbers that the report's script draws, as JSON with the arrays in Base64."""

import base64
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.evolution.monitoring.trust import prescribed_norm
from torch_offshell.io.pictures import read_pictures
from torch_offshell.io.results import (
    Array,
    Run,
    headline,
    is_logarithmic,
    last_row,
    last_time,
    numeric_results,
    observables,
    points,
    space_of,
    swept,
)
from torch_offshell.numerics.domain.walled import domain_of
from torch_offshell.observables.spectra import plane_axes
from torch_offshell.observables.spectra import shown as shown_nodes

_CURVE_POINTS, _MOST_TIMES, _LEAST_TIMES = 60_000, 600, 12
"""How many numbers an observable may have in all, and a member at the most and at the least."""

_MOST_MEMBERS, _MOST_FRAMES = 5000, 6


def steady_results(run: Run) -> dict[str, float]:
    """Return the results that are the same for all of several members, to five digits."""
    columns = {name: run.members[name] for name in numeric_results(run) if len(run.status) > 1}
    with np.errstate(invalid="ignore"):
        return {
            name: float(column[0])
            for name, column in columns.items()
            if np.isnan(column).all() or np.ptp(column) <= 1e-5 * np.abs(column).max() < np.inf
        }


def _encode(values: Array) -> dict[str, Any]:
    """Single precision would do for the eye, but not for the range or for a small variation."""
    return {"base64": base64.b64encode(values.astype("<f8").tobytes()).decode()}


def _series(name: str, values: Array) -> dict[str, Any]:
    is_norm = name in ("l2_h", "l2_m", "relative_h", "relative_m") and bool((values > 0).any())
    return {"values": _encode(values), "log": is_norm or is_logarithmic(values)}


def payload(run: Run, bars: dict[str, NDArray[Any]] | None) -> dict[str, Any]:
    """Return all that the page draws. Long curves are thinned, and each keeps its last point."""
    count = min(len(run.status), _MOST_MEMBERS)
    wanted = int(np.clip(_CURVE_POINTS // count, _LEAST_TIMES, _MOST_TIMES))
    steps = np.unique(np.linspace(0, len(run.t) - 1, wanted).astype(int))
    own = np.minimum(steps, np.searchsorted(run.t, last_time(run))[:count, None])

    def thinned(column: Array) -> Array:
        return np.take_along_axis(column[:count], own, axis=1)

    shown = [name for name in (*observables(run), *run.norms) if np.isfinite(run.norms[name]).any()]
    norms = [name for name in run.norms if name in ("l2_h", "l2_m", "error")]
    results = {name: last_row(run, name) for name in norms}
    results |= {name: run.members[name] for name in numeric_results(run)}
    steady = steady_results(run)
    texts = [name for name, column in run.members.items() if column.dtype == object]
    return {
        "count": count,
        "headline": headline(run),
        "t": _encode(run.t[own]),
        "curves": {name: _series(name, thinned(run.norms[name])) for name in dict.fromkeys(shown)},
        "laws": {f"l2_{w}": _encode(thinned(prescribed_norm(run.t, run.norms, w))) for w in "hm"},
        "parameters": {
            name: _encode(run.parameters[name][:count]) for name in swept(run.parameters)
        },
        "results": {
            name: _series(name, v[:count]) for name, v in results.items() if name not in steady
        },
        "texts": {name: run.members[name][:count].tolist() for name in texts},
        "trusted": _encode(run.members.get("t_trusted", last_time(run))[:count]),
        "spectra": {name: _encode(rows[:count]) for name, rows in run.spectra.items()},
        "pictures": _pictures(run),
        "bars": _columns(bars) if bars else None,
    }


def _columns(table: dict[str, Any]) -> dict[str, Any]:
    return {name: v.tolist() if v.dtype == object else _encode(v) for name, v in table.items()}


def _pictures(run: Run) -> list[dict[str, Any]]:
    pictures, shapes, films = read_pictures(run.path), points(run), []
    for member in sorted({member for member, _ in pictures}):
        steps = sorted(step for whose, step in pictures if whose == member and step < len(run.t))
        kept = np.unique(np.linspace(0, len(steps) - 1, _MOST_FRAMES).round().astype(int))
        axes, fields = plane_axes(shapes[member].tolist()), dict[str, list[Any]]()
        nodes = domain_of(shapes[member].astype(int).tolist(), space_of(run)).axes[0].nodes
        for step in (steps[index] for index in kept if steps):
            for name, plane in pictures[member, step].items():
                frame = {"t": float(run.t[step]), "shape": plane.shape, "values": _encode(plane)}
                fields.setdefault(name, []).append(frame)
        sides: list[list[Any]] = [["xyz"[axis], space_of(run, member).box[axis]] for axis in axes]
        if "extent" in run.settings and axes[0] == 0:
            sides[0].append(shown_nodes(nodes).tolist())
        films.append({"member": member, "sides": sides, "fields": fields})
    return films
