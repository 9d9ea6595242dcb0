"""`converge`: a run repeated more finely, and the error bars that follow."""

import hashlib
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_offshell.errors import InputError
from torch_offshell.io.error_bars import error_bars, write_error_bars
from torch_offshell.io.files import PathLike, write_text
from torch_offshell.io.reading import load_run
from torch_offshell.io.report.figures import convergence_figure, save
from torch_offshell.io.report.page import report
from torch_offshell.io.results import Run
from torch_offshell.numerics.round_off import IN_RUN
from torch_offshell.study import session
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import load
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.source import Source

_LEVELS = (1, 2)
_ACCURACY_GAIN, _LEAST_TOLERANCE = 30, 1e-10


def converge(
    path: PathLike,
    *,
    members: Sequence[int] | None = None,
    device: str | None = None,
    compile: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, NDArray[Any]]:
    """Repeat a finished run twice, ever more finely, and return the columns of `convergence.csv`.

    `members` picks some by their numbers. An interrupted call goes on where it stopped.
    """
    where = {"device": device, "compile": compile, "workers": workers, "scheduler": scheduler}
    return repeat_finely(Path(path), members, where, session.silently)


def repeat_finely(
    folder: Path, members: Sequence[int] | None, where: dict[str, Any], announce: session.Announce
) -> dict[str, NDArray[Any]]:
    """Do `converge`, announcing each of its runs."""
    run = load_run(folder)
    if "running" in run.status or not (folder / "final.h5").is_file():
        raise InputError(f"{folder} is not finished. Continue it with offshell resume first.")
    chosen = _chosen(members, len(run.status))
    if run.settings["t_end"] and not run.members["t_final"][chosen].any():
        raise InputError(
            f"These members of {folder} all ended at t = 0, so there is nothing to converge. "
            "members.csv gives the reasons."
        )
    study = load(folder, where | {"workers": None, "scheduler": None, "max_wall_time": None})
    studies = [_refined(study, run, chosen, level) for level in _LEVELS]
    Source(study).parameter_defaults()  # A data file must still be there.
    Plan(studies[-1])
    ends = time.monotonic() + (load(folder, where).max_wall_time or math.inf)
    key = hashlib.sha256(repr((chosen, study.t_end)).encode()).hexdigest()[:8]
    runs = [
        run_in(folder / "convergence" / f"{key}-level-{level}", refined, where, ends, announce)
        for level, refined in zip(_LEVELS, studies, strict=True)
    ]
    table = error_bars(run, chosen, runs)
    write_error_bars(folder, table)
    save(convergence_figure(run, chosen, runs), folder / "convergence.png")
    report(folder)
    return table


def run_in(
    folder: Path,
    study: Study,
    where: dict[str, Any],
    ends: float,
    announce: session.Announce,
    reports: bool = True,
) -> Run:
    """Run a resolved study, or go on with it. It stops when the monotonic clock reaches `ends`."""
    if not (folder / "study.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / "study.toml", study.to_toml())
    if ends < math.inf:
        where = where | {"max_wall_time": max(ends - time.monotonic(), 1e-3)}
    if (folder / ("report.html" if reports else "final.h5")).exists():
        run = load_run(folder)
        if "running" not in run.status:
            return run
    return session.resume(folder, where, announce, reports)


def _chosen(members: Sequence[int] | None, count: int) -> list[int]:
    given = list(range(count) if members is None else np.ravel(members))
    if not given or any(member not in range(count) for member in given):
        raise InputError(f"members must list numbers from 0 to {count - 1}, but it is {members}.")
    return sorted({int(member) for member in given})


def _refined(study: Study, run: Run, chosen: list[int], level: int) -> Study:
    table = {name: run.members[name][chosen].tolist() for name in ("method", *run.parameters)}
    update = {"table": table, "parameters": {}, "tensorboard_members": 0}
    return finer(study, level).model_copy(update=update)


def finer(study: Study, level: int) -> Study:
    """Each level halves the steps, adds a quarter of the points, and tightens the solves."""

    def more(n: int) -> int:
        is_thin = n // 2 <= study.filter  # Nothing varies along it.
        return n if is_thin else n + 2 * level * math.ceil(n / 8)

    update: dict[str, Any] = {
        "tolerance": min(study.tolerance, max(study.tolerance / 10**level, _LEAST_TOLERANCE)),
        "substeps": (study.substeps or 1) * 2**level,
    }
    if study.points:
        update["n"] = [more(n) for n in study.points]
    elif study.max_n:
        update["max_n"] = more(study.max_n)
    if study.accuracy:
        update["accuracy"] = max(study.accuracy / _ACCURACY_GAIN**level, IN_RUN / 10)
    return study.model_copy(update=update)
