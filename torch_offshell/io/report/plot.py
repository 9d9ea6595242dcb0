"""`plot`: a figure for a paper, or an animation, from a run's folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.animation import PillowWriter

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.files import PathLike, replacing, require_new_file
from torch_offshell.io.hdf5 import open_hdf5
from torch_offshell.io.reading import load_run
from torch_offshell.io.report import figures
from torch_offshell.io.results import Run, describe, headline, numeric_results, space_of
from torch_offshell.numerics.domain.walled import domain_of
from torch_offshell.observables.spectra import plane, plane_axes, shown

_STILL, _MOVING = (".pdf", ".svg", ".png"), (".gif",)


def plot(
    path: PathLike,
    observable: str | None = None,
    *,
    over: Sequence[str] | str | None = None,
    colour: str | None = None,
    field: str | None = None,
    member: int = 0,
    out: PathLike | None = None,
) -> Path:
    """Write a new figure, and return its path.

    It shows a column of `norms.csv` against time, with curves coloured by the parameter `colour`,
    or a column of `members.csv` `over` one or two parameters. Or it animates one member's `field`
    through the snapshots. `out` ends in .pdf, .svg or .png, and for an animation in .gif.
    """
    run = load_run(path)
    if field is not None:
        if observable or over or colour:
            raise InputError("An animation of a field takes no observable, over or colour.")
        target = Path(out or run.path / f"{Path(field).name}-member-{member}.gif")
        require_new_file(target, _MOVING)
        _animate(run, field, member, target)
        return target
    name = observable or headline(run)
    axes = [part.strip() for part in over.split(",")] if isinstance(over, str) else list(over or ())
    known = numeric_results(run) if axes else run.norms
    if name not in known:
        raise unknown("observable", name, known)
    for parameter in {*axes, colour} - {None, *run.parameters}:
        raise unknown("parameter", parameter, run.parameters)
    if len(axes) > 2 or len({*axes}) < len(axes):
        raise InputError("A map is over one parameter, or two different ones.")
    target = Path(out or run.path / f"{'-'.join([name, *(axes or ['t'])])}.pdf")
    require_new_file(target, _STILL)
    target.parent.mkdir(parents=True, exist_ok=True)
    figure = (
        figures.map_figure(run, name, axes) if axes else figures.history_figure(run, name, colour)
    )
    figures.save(figure, target)
    return target


def _frames(run: Run, field: str, member: int) -> dict[float, np.ndarray]:
    frames = {}
    for path in run.path.glob("snapshots/t_*.h5"):
        with open_hdf5(path) as file:
            if (view := file.get(f"view/{member}")) is not None:
                if field not in list(view):
                    raise unknown("field", field, view)
                frames[float(path.stem[2:])] = view[field][()].T
    if not frames:
        raise InputError(
            f"{run.path} has no snapshot of member {member}. Run it with --snapshots 0:T:COUNT."
        )
    return dict(sorted(frames.items()))


def _animate(run: Run, field: str, member: int, target: Path) -> None:
    frames, space = _frames(run, field, member), space_of(run, member)
    figure, writer = figures.new_figure(5.6, 4.4), PillowWriter(fps=4)
    low, high = min(map(np.min, frames.values())), max(map(np.max, frames.values()))
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target, keep_suffix=True) as partial, writer.saving(figure, partial, 100):
        for time, values in frames.items():
            figure.clear()
            axes, (first, second) = figure.subplots(), plane_axes(values.shape)
            cut = plane(torch.from_numpy(values)[None])[0]
            nodes = [shown(axis.nodes).numpy() for axis in domain_of(values.shape, space).axes]
            if 1 in cut.shape:
                along = first if len(cut) > 1 else second
                axes.plot(nodes[along], cut.ravel())
                axes.update_datalim([(nodes[along][0], low), (nodes[along][0], high)])
                axes.set(xlabel="xyz"[along], ylabel=field)
            else:
                image = axes.pcolormesh(nodes[first], nodes[second], cut.T, vmin=low, vmax=high)
                axes.set(xlabel="xyz"[first], ylabel="xyz"[second])
                figure.colorbar(image, label=field)
            axes.set_title(f"{describe(run, member)}, t = {time:g}", fontsize="medium")
            writer.grab_frame()
