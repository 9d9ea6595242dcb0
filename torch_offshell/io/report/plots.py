"""Figures of a run's curves: the norms, the spectra and the solver's effort."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_offshell.io.results import Array, Run, by_method, describe, lawful_norm, points

METHOD_COLOURS = {"free": "#D55E00", "paper": "#0072B2", "discrete": "#009E73"}
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_POINTS = 1500


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that belongs to no backend, so that the user's is left alone."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def as_png(figure: Figure) -> bytes:
    """Draw a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def log10(values: Array) -> Array:
    """Return the common logarithm, with gaps for zero and infinity."""
    return np.log10(np.where((values > 0) & (values < np.inf), values, np.nan))


def _groups(run: Run) -> list[tuple[str, str, NDArray[np.int64]]]:
    """Return (label, colour, members) for each member if they are few, else for each method."""
    count, methods = len(run.l2_h), by_method(run)
    if len(methods) < count <= len(_PALETTE):
        return [(describe(run, i), _PALETTE[i], np.array([i])) for i in range(count)]
    return [
        (method, METHOD_COLOURS.get(method, _PALETTE[3]), members)
        for method, members in methods.items()
    ]


def _curves(axes: Axes, x: Array, curves: Array, label: str, **style: Any) -> None:
    """Draw many curves under one label, fainter the more there are."""
    shown = np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).astype(int))
    segments = np.stack(np.broadcast_arrays(x[shown], curves[:, shown]), axis=2)
    finite = [segment[np.isfinite(segment[:, 1])] for segment in segments]
    alpha = float(np.clip(3 / np.sqrt(len(curves)), 0.08, 1))
    axes.add_collection(LineCollection([s for s in finite if len(s)], alpha=alpha, **style))
    axes.plot([], [], label=label, **style)
    axes.autoscale_view()
    axes.grid(alpha=0.25)


def norms_figure(run: Run) -> Figure:
    """The paper's figure: log10 of both norms against time, with the law drawn in."""
    figure = new_figure(8.5, 5.2)
    many = len(run.l2_h) > len(_PALETTE)
    # One panel, as in the paper, unless the two norms' curves would hide each other.
    panels = list(figure.subplots(1, 2, sharey=True)) if many else [figure.subplots()] * 2
    corrected = np.flatnonzero(run.members["method"] != "free")
    lawful = corrected if len(corrected) else np.arange(len(run.l2_h))
    lowest = np.inf
    for axes, which, dashes in zip(panels, "hm", ("-", "-" if many else "--"), strict=True):
        norms = log10(run.norms[f"l2_{which}"])
        # A norm that starts at zero is round-off, and must not squeeze the others.
        counted = ~(run.norms[f"l2_{which}"][:, 0] < 1e-10 * run.l2_h[:, 0].max()) | (not many)
        lowest = min(lowest, float(np.nanmin(norms[counted], initial=np.inf)))
        for label, colour, members in _groups(run):
            name = label * (which == "h") if many else f"L₂ {which.upper()}, {label}"
            _curves(
                axes,
                run.t,
                norms[members],
                name,
                color=colour,
                linestyle=dashes,
                linewidth=1.5 if many else 2.2,
            )
        law, name = log10(lawful_norm(run, which))[lawful], "the law" * (which == "m")
        _curves(axes, run.t, law, name, color="black", linestyle=":", linewidth=1.0)
        axes.set_xlabel("time")
        axes.set_title(f"L₂ {which.upper()}" * many)
    panels[0].set_ylabel("log₁₀ L₂ H  and  log₁₀ L₂ M")
    if np.isfinite(lowest):  # The law may fall far below any floor.
        highest = float(np.nanmax(log10(np.fmax(run.l2_h, run.l2_m))))
        margin = 0.05 * (highest - lowest) + 0.05
        panels[0].set_ylim(lowest - margin, highest + margin)
    for axes in panels:
        axes.set_xlim(0, run.t[-1] or 1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def spectra_figure(run: Run) -> Figure:
    """The violation and the fields of each member's latest slice, shell by shell."""
    figure = new_figure(8.5, 3.6)
    edge = points(run).max() // 2 - run.settings["filter"]
    titles = {"violation": "H and M", "fields": "g and K"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        spectrum = run.spectra[name]
        shells = np.arange(spectrum.shape[1], dtype=np.float64)
        for label, colour, members in _groups(run):
            _curves(axes, shells, log10(spectrum[members]), label, color=colour, linewidth=1.2)
        axes.axvline(edge + 0.5, color="black", linestyle=":", label="the filter's edge")
        axes.set(title=title, xlabel="largest mode number", ylabel="log₁₀ L₂ in the shell")
    axes.legend(fontsize="small")
    return figure


def effort_figure(run: Run) -> Figure:
    """The solver's iterations, residual and obstruction against time."""
    figure = new_figure(8.5, 3.2)
    curves = {
        "iterations a solve": run.norms["iterations"],
        "log₁₀ residual": log10(run.norms["residual"]),
        "log₁₀ obstruction": log10(run.norms["obstruction"]),
    }
    for axes, (title, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        for label, colour, members in _groups(run):
            if run.members["method"][members[0]] != "free":
                _curves(axes, run.t, values[members], label, color=colour, linewidth=1.0)
        axes.set(title=title, xlabel="time")
    axes.legend(fontsize="small")
    return figure


def error_figure(run: Run) -> Figure:
    """The largest error of the metric against time."""
    figure = new_figure(8.5, 3.2)
    axes = figure.subplots()
    for label, colour, members in _groups(run):
        _curves(axes, run.t, log10(run.norms["error"][members]), label, color=colour)
    axes.set(xlabel="time", ylabel="log₁₀ largest error of g")
    axes.legend(fontsize="small")
    return figure
