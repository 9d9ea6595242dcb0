"""The figure of a run's spectra through time, or of its fields over radius and time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torch_offshell.io.histories import places
from torch_offshell.io.results import Run, describe, space_of

_MOST_MEMBERS, _MOST_CURVES = 2, 12


def histories_figure(run: Run) -> Figure:
    """Return a row of panels for the first member and for the last."""
    members = np.unique(np.linspace(0, len(run.status) - 1, _MOST_MEMBERS).round().astype(int))
    is_radial = space_of(run).is_spherical
    names = [name for name in run.histories if not (is_radial and name == "areal_radius")]
    figure = Figure(figsize=(5 * len(names), 3.2 * len(members)), layout="constrained")
    for member, row in zip(
        members, figure.subplots(len(members), len(names), squeeze=False), strict=True
    ):
        steps = np.flatnonzero(np.isfinite(run.histories[names[0]][member]).any(axis=1))
        for name, axes in zip(names, row, strict=True):
            axes.set_title(describe(run, member), fontsize="medium")
            if len(steps) > is_radial:
                drawn = (_over_radius if is_radial else _spectra)(axes, run, name, member, steps)
                figure.colorbar(drawn, ax=axes, label=name if is_radial else "t")
    return figure


def _spectra(axes: Axes, run: Run, name: str, member: int, steps: np.ndarray) -> ScalarMappable:
    power, colours = run.histories[name][member], Normalize(0, run.t[steps[-1]] or 1)
    k = places(run, power.shape[1])[1][member]
    for step in steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_CURVES).astype(int))]:
        axes.plot(k, power[step], ".-", color=colormaps["viridis"](colours(run.t[step])))
    axes.set(xlabel="k", ylabel=f"power of {name}", xscale="log")
    axes.set_yscale("log" if (power > 0).any() else "linear")
    return ScalarMappable(colours, "viridis")


def _over_radius(axes: Axes, run: Run, name: str, member: int, steps: np.ndarray) -> ScalarMappable:
    radius, t = run.histories["areal_radius"][member, steps], run.t[steps]
    times = np.broadcast_to(t[:, None], radius.shape)
    drawn = axes.pcolormesh(radius, times, run.histories[name][member, steps], shading="gouraud")
    masses = run.norms["horizon_mass"][member, steps]
    if run.events:
        own = run.events["member"] == member
        masses, t = np.r_[masses, run.events["horizon_mass"][own]], np.r_[t, run.events["t"][own]]
    if (exists := masses > 0).any():
        axes.plot(2 * masses[exists], t[exists], "r.", markersize=5, label="horizon", clip_on=False)
        axes.legend(loc="lower right")
    shown = radius.max()
    if space_of(run).kind == "ball":  # Little happens in its outer part.
        compaction = np.abs(run.histories["compaction"][member, steps])
        shown = radius[compaction >= 0.03 * np.nanmax(compaction)].max()
    axes.set(xlabel="areal radius", ylabel="t", xlim=(radius.min(), shown))
    return drawn
