"""`search`: the value of a parameter at which a run's outcome changes, with its error."""

import math
import time
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from torch_offshell.errors import InputError
from torch_offshell.io.files import FORMAT, PathLike, write_text
from torch_offshell.io.report.thresholds import draw_thresholds
from torch_offshell.io.results import untrusted
from torch_offshell.io.tables import write_table
from torch_offshell.io.text import read_text
from torch_offshell.numerics.formulas.formula import as_formula
from torch_offshell.study import session
from torch_offshell.study.brackets import FAR, NEAR, Bracket, Trial, verdict
from torch_offshell.study.convergence import finer, run_in
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import given_names, load
from torch_offshell.study.settings.model import Study, as_observables
from torch_offshell.study.settings.resolution import resolve
from torch_offshell.study.settings.source import Source
from torch_offshell.study.settings.values import to_number
from torch_offshell.study.start import first_state
from torch_offshell.study.storage import folder as folders

Columns = dict[str, NDArray[Any]]
_COLUMN = "search_outcome"
_WHERE = ("device", "compile", "workers", "scheduler", "max_wall_time")
_FEW_POINTS = 512
"""On grids of up to so many points, members cost little beside the steps' overhead."""


def search(
    study: PathLike | None = None,
    /,
    *,
    over: str | Mapping[str, Sequence[float]] | None = None,
    outcome: str | None = None,
    width: float | None = None,
    **settings: Any,
) -> Columns:
    """Find where an outcome changes, and return the columns of `thresholds.csv`.

    `over` is "mu=0.6:1" or {"mu": (0.6, 1)}. `outcome` is a condition, judged where a member ends.
    `width` is that of the last bracket, by default a thousandth of the range. The study's [search]
    gives the defaults, and the other keywords are those of `run`. The same call continues a search
    that was interrupted.
    """
    question = {"over": over, "outcome": outcome, "width": width}
    return find_thresholds(study, question, settings, session.silently)[1]


def _range(over: Any) -> tuple[str, float, float]:
    if isinstance(over, Mapping) and len(over) == 1:
        over = "".join(f"{k}={':'.join(map(str, np.ravel(v)))}" for k, v in over.items())
    name, _, text = str(over).partition("=")
    ends = [end for part in text.split(":") if (end := to_number(part)) is not None]
    if len(ends) != 2 or text.count(":") != 1 or ends[0] == ends[1]:
        raise InputError(f"over must be a parameter and a range, as in mu=0.6:1, not {over!r}.")
    return name.strip(), min(ends), max(ends)


def find_thresholds(
    file: PathLike | None,
    given: Mapping[str, Any],
    flags: Mapping[str, Any],
    announce: session.Announce,
) -> tuple[Path, Columns]:
    """Do `search`, announcing each round. Return its folder too."""
    began, first = time.monotonic(), load(file, flags)
    question: dict[str, Any] = {**first.search} | {
        key: value for key, value in given.items() if value is not None
    }
    for key in sorted({"over", "outcome"} - question.keys()):
        raise InputError(f"A search needs --{key}.")
    name, low, high = _range(question["over"])
    outcome = as_formula("outcome", question["outcome"])
    if not outcome.is_condition:
        raise InputError(f'outcome must be a condition, such as "efolds > 50": {outcome.text}')
    width = to_number(str(question.get("width", (high - low) / 1000)))
    if width is None or width <= 0:
        raise InputError(f"width must be a number above zero, but it is {question['width']!r}.")
    if name in first.table or {name, f"parameters.{name}"} & given_names(flags):
        raise InputError(f"{name} is searched over, so it cannot be given values as well.")
    own: dict[str, dict[str, Any]] = {
        "parameters": {name: [low, high]},
        "observe": {_COLUMN: outcome.text},
    }
    flags = {**flags} | {key: {**as_observables(flags.get(key) or {}), **own[key]} for key in own}
    study = load(file, flags)
    source = Source(study)
    plan = Plan(resolve(study, source, given_names(flags)))
    if name in ("seed", "slice"):
        raise InputError(f"{name} takes whole numbers, so it has no threshold.")
    first_state(plan, source, 1)  # It finds the faults of the data and of the formulas.
    asked = {"format": FORMAT, "over": f"{name}={low!r}:{high!r}", "width": float(width)}
    stored = {k: v for k, v in plan.study.stored().items() if k not in _WHERE}
    folder = _folder(study.out, Path(file or "search").stem, asked | {"study": stored})
    ends = began + (study.max_wall_time or math.inf)
    where = {key: getattr(study, key) for key in _WHERE}
    with folders.locked(folder):
        return folder, _Search(folder, plan, name, where, ends, announce).run(low, high, width)


def _folder(out: str | None, name: str, content: dict[str, Any]) -> Path:
    """Return a new folder, or the one that holds this very search."""
    if out and (record := Path(out) / "search.toml").is_file():
        if tomllib.loads(read_text(record)) != tomllib.loads(tomli_w.dumps(content)):
            raise InputError(f"{out} holds another search. Choose a new --out.")
        return Path(out)
    if out:
        folders.require_unused(Path(out))
    folder = folders.create(out, name)
    write_text(folder / "search.toml", tomli_w.dumps(content))
    return folder


@dataclass
class _Search:
    """Each round is a run of its own, with some values for every combination still open."""

    folder: Path
    plan: Plan
    name: str
    where: dict[str, Any]
    ends: float
    announce: session.Announce

    def run(self, low: float, high: float, width: float) -> Columns:
        members = self.plan.members
        picked = members[self.name] == low
        self._others = {key: column[picked] for key, column in members.items() if key != self.name}
        brackets = [Bracket(low, high) for _ in range(picked.sum())]
        parts, number = 8 if self.plan.points <= _FEW_POINTS else 4, 0
        while any(values := [bracket.next_values(parts, width) for bracket in brackets]):
            number += 1
            trials = self._round(f"round-{number}", self.plan.study, values)
            brackets = [each.narrowed(own) for each, own in zip(brackets, trials, strict=True)]
        checks: list[list[Trial]] = [[] for _ in brackets]
        for title, rungs in (("finer", NEAR), ("finer-far", FAR)):
            values = [
                [] if own and each.is_borne_out(own) else each.ladder(low, high, rungs)
                for each, own in zip(brackets, checks, strict=True)
            ]
            if any(values):
                trials = self._round(title, finer(self.plan.study, 1), values)
                checks = [own + new for own, new in zip(checks, trials, strict=True)]
        threshold, error, verdicts = zip(*map(verdict, brackets, checks), strict=True)
        found = {"threshold": np.array(threshold), "error": np.array(error)}
        table = self._others | found | {"verdict": np.array(verdicts, dtype=object)}
        write_table(self.folder / "thresholds.csv", table)
        draw_thresholds(table, self.name, self.folder / "thresholds.png")
        return table

    def _round(self, title: str, study: Study, values: list[list[float]]) -> list[list[Trial]]:
        owners = np.repeat(np.arange(len(values)), [len(own) for own in values])
        table = {key: column[owners].tolist() for key, column in self._others.items()}
        table[self.name] = [value for own in values for value in own]
        update = {"table": table, "parameters": {}, "tensorboard_members": 0, "search": {}}
        study = study.model_copy(update=update)
        run = run_in(self.folder / title, study, self.where, self.ends, self.announce, False)
        outcomes = np.where(run.members["status"] == "finished", run.members[_COLUMN], np.nan)
        is_trusted = ~np.isin(np.arange(len(owners)), untrusted(run))
        trials = list(map(Trial, table[self.name], outcomes.tolist(), is_trusted.tolist()))
        return [[trials[i] for i in np.flatnonzero(owners == own)] for own in range(len(values))]
