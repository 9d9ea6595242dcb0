"""Maps of the members' outcomes over the swept parameters."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_offshell.io.report.plots import log10, new_figure
from torch_offshell.io.results import Array, Run, by_method, swept

# From best to worst, which is the order in which members that share a point hide each other.
_STATUS_COLOURS = {
    "finished": "#009E73",
    "running": "#BBBBBB",
    "collapsed": "#0072B2",
    "unsolved": "#E69F00",
    "unstable": "#D55E00",
}
_MOST_PAIRS, _MOST_TICKS = 3, 12


def map_figures(run: Run) -> Iterator[tuple[str, Figure]]:
    """Yield a caption and a figure for each method and each pair of swept parameters."""
    names = swept(run.parameters)
    planes = list(itertools.combinations(names, min(len(names), 2)))[:_MOST_PAIRS] if names else []
    status = np.array([list(_STATUS_COLOURS).index(s) for s in run.status], dtype=np.float64)
    quantities: dict[str, tuple[Array, Callable[[Array], Any]]] = {
        "decay rate of L₂ H": (run.members["decay_rate_h"], np.median),
        "log₁₀ floor": (log10(run.members["floor"]), np.max),
        "survival time": (run.members["t_final"], np.min),
        "status": (status, np.max),
    }
    for (method, members), plane in itertools.product(by_method(run).items(), planes):
        figure = new_figure(8.5, 5.6)
        points = np.stack([run.parameters[name][members] for name in plane], axis=1)
        for axes, (title, (values, combine)) in zip(
            figure.subplots(2, 2).flat, quantities.items(), strict=True
        ):
            axes.set_title(title)
            _draw(axes, plane, *_merge(points, values[members], combine), title == "status")
        yield f"{method}, over {' and '.join(plane)}", figure


def _merge(points: Array, values: Array, combine: Callable[[Array], Any]) -> tuple[Array, Array]:
    """Combine the members that fall on one point of the map."""
    groups: dict[tuple[float, ...], list[float]] = {}
    for point, value in zip(points.tolist(), values.tolist(), strict=True):
        groups.setdefault(tuple(point), []).extend([value] if np.isfinite(value) else [])
    merged = [combine(np.array(group)) if group else np.nan for group in groups.values()]
    return np.array(list(groups)), np.array(merged)


def _draw(axes: Axes, plane: tuple[str, ...], points: Array, values: Array, status: bool) -> None:
    x = _place(axes.xaxis, plane[0], points[:, 0])
    style: dict[str, Any] = {"c": values, "s": np.clip(5000 / len(values), 6, 260)}
    if status:
        colours = ListedColormap(list(_STATUS_COLOURS.values()))
        style |= {"cmap": colours, "vmin": -0.5, "vmax": len(_STATUS_COLOURS) - 0.5}
    elif np.isfinite(values).any():
        # The scale spans at least 2 %, so that it does not magnify the last digits.
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        slack = max(0.01 * abs(high) - (high - low) / 2, 0)
        style |= {"vmin": low - slack, "vmax": high + slack}
    if len(plane) == 1:
        style["s"] = 30
        axes.scatter(x, values, **style)
        scale = axes.yaxis
    else:
        drawn = axes.scatter(x, _place(axes.yaxis, plane[1], points[:, 1]), marker="s", **style)
        scale = axes.figure.colorbar(drawn, ax=axes).ax.yaxis
    axes.margins(0.14)
    if status:
        scale.set_ticks(range(len(_STATUS_COLOURS)), list(_STATUS_COLOURS))
    else:
        scale.get_major_formatter().set_useOffset(False)  # type: ignore[attr-defined]


def _place(axis: Any, name: str, values: Array) -> NDArray[Any]:
    """Space a few distinct values evenly, since sweeps often span decades."""
    axis.set_label_text(name)
    distinct, ranks = np.unique(values, return_inverse=True)
    if len(distinct) > _MOST_TICKS:
        return values
    ticks = range(0, len(distinct), 1 + len(distinct) // 7)
    axis.set_ticks(ticks, [f"{distinct[tick]:.3g}" for tick in ticks])
    return ranks
