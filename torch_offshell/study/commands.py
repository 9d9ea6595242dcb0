"""`offshell run` and `offshell resume` as Python calls."""

from pathlib import Path
from typing import Any

from torch_offshell.io.files import PathLike
from torch_offshell.io.results import Run
from torch_offshell.study import session


def run(study: PathLike | None = None, /, **settings: Any) -> Run:
    """Run a study into a new folder, and return its results.

    `study` is a study file or a bundled study's name. The keywords are the settings of a study
    file, and take precedence over it: `run("paper", t_end=4, A=[0.01, 0.02], out="runs/a")`.
    """
    return session.start(study, settings)


def resume(
    path: PathLike,
    *,
    t_end: float | None = None,
    device: str | None = None,
    compile: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    max_wall_time: float | str | None = None,
) -> Run:
    """Continue an interrupted run, or extend a finished one to a later `t_end`."""
    where = {"device": device, "compile": compile, "workers": workers, "scheduler": scheduler}
    return session.resume(Path(path), {"t_end": t_end, "max_wall_time": max_wall_time, **where})
