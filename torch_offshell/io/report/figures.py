"""Figures for print: curves against time, and maps over the parameters."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_offshell.evolution.monitoring.trust import prescribed_norm
from torch_offshell.io.error_bars import histories
from torch_offshell.io.files import replacing
from torch_offshell.io.results import (
    Array,
    Run,
    by_method,
    describe,
    is_logarithmic,
    observables,
    swept,
    untrusted,
)

METHOD_COLOURS = {"free": "#D55E00", "paper": "#0072B2", "discrete": "#009E73"}
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_POINTS = 1500

Members = NDArray[np.int64]


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that belongs to no backend, so that the user's is left alone."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that its name ends in."""
    with replacing(path) as partial, np.errstate(all="ignore"):
        figure.savefig(partial, format=path.suffix[1:].lower())


def log10(values: Array) -> Array:
    """Return the common logarithm, with gaps for zero and infinity."""
    return np.log10(np.where((values > 0) & (values < np.inf), values, np.nan))


def _groups(run: Run) -> list[tuple[str, str, Members]]:
    """Return (label, colour, members) for each member if they are few, else for each method."""
    count, methods = len(run.l2_h), by_method(run)
    if len(methods) < count <= len(_PALETTE):
        return [(describe(run, i), _PALETTE[i], np.array([i])) for i in range(count)]
    return [(name, METHOD_COLOURS.get(name, _PALETTE[3]), each) for name, each in methods.items()]


def _lines(axes: Axes, t: Array, curves: Array, **style: Any) -> None:
    """Draw many curves, fainter the more there are."""
    shown = np.unique(np.linspace(0, len(t) - 1, _MOST_POINTS).astype(int))
    segments = np.stack(np.broadcast_arrays(t[shown], curves[:, shown]), axis=2)
    style["alpha"] = style.get("alpha", 1) * float(np.clip(6 / np.sqrt(len(curves)), 0.15, 1))
    axes.add_collection(LineCollection([s[np.isfinite(s[:, 1])] for s in segments], **style))
    axes.autoscale_view()
    axes.grid(alpha=0.25)


def _curves(axes: Axes, run: Run, members: Members, values: Array, **style: Any) -> None:
    """Draw members' curves, which fade after a cross where they stop being trusted."""
    until = np.nan_to_num(run.members.get("t_trusted", np.full(len(values), np.nan)), nan=np.inf)
    after = run.t - until[members, None]
    _lines(axes, run.t, np.where(after <= 0, values[members], np.nan), **style)
    if len(marked := np.intersect1d(members, untrusted(run))):
        _lines(axes, run.t, np.where(after >= 0, values[members], np.nan), alpha=0.35, **style)
        steps = np.searchsorted(run.t, until[marked])
        axes.plot(until[marked], values[marked, steps], "x", color="black", markersize=5)


def _mark_doubt(axes: Axes, run: Run) -> None:
    if len(untrusted(run)):
        axes.plot([], [], "x", color="black", label="trusted until here")


def _coloured(axes: Axes, run: Run, values: Array, parameter: str, **style: Any) -> ScalarMappable:
    by = run.parameters[parameter]
    scale = ScalarMappable(Normalize(by.min(), by.max()), colormaps["viridis"])
    _curves(axes, run, np.arange(len(by)), values, colors=scale.to_rgba(by), **style)
    return scale


def norms_figure(run: Run) -> Figure:
    """The paper's figure: log10 of both norms against time, with the law drawn in."""
    figure, many = new_figure(8.5, 5.2), len(run.l2_h) > len(_PALETTE)
    # One panel, as in the paper, unless the two norms' curves would hide each other.
    panels = list(figure.subplots(1, 2, sharey=True)) if many else [figure.subplots()] * 2
    corrected = np.flatnonzero(run.members["method"] != "free")
    corrected = corrected if len(corrected) else np.arange(len(run.l2_h))
    parameter = (
        swept(run.parameters)[0]
        if many and len(by_method(run)) == 1 and swept(run.parameters)
        else None
    )
    lowest = np.inf
    for axes, which, dashes in zip(panels, "hm", ("-", "-" if many else "--"), strict=True):
        norms = log10(run.norms[f"l2_{which}"])
        # A norm that starts at zero is round-off, and must not squeeze the others.
        counted = ~(run.norms[f"l2_{which}"][:, 0] < 1e-10 * run.l2_h[:, 0].max()) | (not many)
        lowest = min(lowest, float(np.nanmin(norms[counted], initial=np.inf)))
        style: dict[str, Any] = {"linestyle": dashes, "linewidth": 1.3 if many else 2.2}
        if parameter:
            scale = _coloured(axes, run, norms, parameter, **style)
        for label, colour, members in [] if parameter else _groups(run):
            _curves(axes, run, members, norms, color=colour, **style)
            name = label * (which == "h") if many else f"L₂ {which.upper()}, {label}"
            axes.plot([], [], label=name, color=colour, **style)
        law = log10(prescribed_norm(run.t, run.norms, which))[corrected]
        _lines(axes, run.t, law, color="black", linestyle=":", linewidth=1.0, alpha=1 - 0.5 * many)
        axes.set(xlabel="time", title=f"L₂ {which.upper()}" * many, xlim=(0, run.t[-1] or 1))
    axes.plot([], [], "k:", linewidth=1.0, label="the law")
    _mark_doubt(axes, run)
    panels[0].set_ylabel("log₁₀ L₂ H  and  log₁₀ L₂ M")
    if np.isfinite(lowest):  # The law may fall far below any floor.
        highest = float(np.nanmax(log10(np.fmax(run.l2_h, run.l2_m))))
        margin = 0.05 * (highest - lowest) + 0.05
        panels[0].set_ylim(lowest - margin, highest + margin)
    if parameter:
        figure.colorbar(scale, ax=panels, label=parameter)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def history_figure(run: Run, name: str, colour: str | None) -> Figure:
    """One column of the norms against time, coloured by a parameter or else by member or method."""
    figure, values = new_figure(6.4, 4.2), run.norms[name]
    axes, logarithmic = figure.subplots(), is_logarithmic(values)
    values = log10(values) if logarithmic else values
    if colour is None and len(values) > len(_PALETTE) and len(by_method(run)) == 1:
        colour = next(iter(swept(run.parameters)), None)
    if colour:
        figure.colorbar(_coloured(axes, run, values, colour), ax=axes, label=colour)
    for label, shade, members in [] if colour else _groups(run):
        _curves(axes, run, members, values, color=shade)
        axes.plot([], [], label=label, color=shade)
    _mark_doubt(axes, run)
    axes.set(xlabel="time", ylabel=f"log₁₀ {name}" if logarithmic else name)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
    return figure


def map_figure(run: Run, name: str, over: Sequence[str]) -> Figure:
    """One column of the members over one or two parameters, with a panel for each method.

    Members that share a point are averaged. A cross marks those that failed or are not trusted.
    """
    methods, values = by_method(run), run.members[name].astype(np.float64)
    figure, logarithmic = new_figure(1.2 + 4.6 * len(methods), 4.2), is_logarithmic(values)
    panels = figure.subplots(1, len(methods), squeeze=False, sharey=True)[0]
    finite = values[np.isfinite(values) & ((values > 0) | (not logarithmic))]
    limits = (finite.min(), finite.max()) if len(finite) else (0, 1)
    norm = (LogNorm if logarithmic else Normalize)(*limits)
    is_suspect = ~np.isin(run.members["status"], ("finished", "running"))
    is_suspect[untrusted(run)] = True
    for axes, (method, members) in zip(panels, methods.items(), strict=True):
        x, *rest = (run.parameters[parameter][members] for parameter in over)
        y = rest[0] if rest else values[members]
        if rest:
            _fill(axes, x, y, values[members], norm)
        else:
            axes.plot(x, y, "o")
            axes.set_yscale("log" if logarithmic else "linear")
        if (marked := is_suspect[members]).any():
            label = "failed, or not trusted to its end"
            axes.plot(x[marked], y[marked], "x", color="#D55E00", label=label * (axes is panels[0]))
        axes.set(xlabel=over[0], title=method * (len(methods) > 1))
    panels[0].set_ylabel(over[1] if len(over) > 1 else name)
    if len(over) > 1:
        figure.colorbar(ScalarMappable(norm, colormaps["viridis"]), ax=panels, label=name)
    if panels[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return figure


def _fill(axes: Axes, x: Array, y: Array, values: Array, norm: Normalize) -> None:
    """Fill the cells if the points form a grid, and else draw dots."""
    (xs, columns), (ys, rows) = (np.unique(each, return_inverse=True) for each in (x, y))
    if len({*zip(columns.tolist(), rows.tolist(), strict=True)}) < len(xs) * len(ys):
        axes.scatter(x, y, c=values, norm=norm, s=np.clip(4000 / len(x), 6, 80))
        return
    sums, counts = np.zeros((2, len(ys), len(xs)))
    np.add.at(sums, (rows, columns), np.nan_to_num(values))
    np.add.at(counts, (rows, columns), np.isfinite(values))
    axes.pcolormesh(xs, ys, sums / np.where(counts, counts, np.nan), norm=norm, shading="nearest")


def convergence_figure(run: Run, chosen: Sequence[int], finer: Sequence[Run]) -> Figure:
    """Each observable's distance from the finest level against time, for the two other levels."""
    names = observables(run) or ["l2_h", "l2_m"]
    rows = -(-len(names) // 3)
    figure = new_figure(10, 0.5 + 2.4 * rows)
    for index, name in enumerate(names, start=1):
        axes = figure.add_subplot(rows, 3, index, title=name, xlabel="time")
        distances = np.full((2, len(chosen), len(run.t)), np.nan)
        for place, member in enumerate(chosen):
            values = histories(run, member, finer, place, name)
            distances[:, place, : values.shape[1]] = np.abs(values[:2] - values[2])
        for level, label in enumerate(("the run", "the first finer one")):
            _lines(axes, run.t, log10(distances[level]), color=_PALETTE[level])
            axes.plot([], [], color=_PALETTE[level], label=label * (index == 1))
    figure.supylabel("log₁₀ distance from the finest run", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
