"""What a run shows in the terminal: a progress bar, and then a summary."""

import shlex
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from rich import box, progress
from rich.console import Console
from rich.table import Table

from torch_offshell.allocator import keep_freed_memory
from torch_offshell.io.results import Run, describe, last_row, observables, swept
from torch_offshell.study.execution.runner import Progress
from torch_offshell.study.plan import Plan
from torch_offshell.study.session import Announce

_MOST_ROWS, _MOST_REASONS = 50, 10
_LOG_SECONDS = 60
"""Between progress lines where there is no terminal, as in a batch job's log."""


def _console(stderr: bool = False) -> Console:
    """Return a console that takes no text for markup."""
    return Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=stderr)


def watch(work: Callable[[Announce], Run]) -> None:
    """Do a run under a progress bar, and then summarise it."""
    keep_freed_memory()
    console, folders = _console(), []
    bar = progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("gone,"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        refresh_per_second=2,
        speed_estimate_period=120,
    )

    def announce(folder: Path, plan: Plan) -> Progress:
        folders.append(folder)
        grid = f"{' x '.join(map(str, plan.shape))} points" if plan.study.points else "chosen grids"
        console.print(
            f"{folder}: {plan.count} member{'s' * (plan.count > 1)} on {grid} to "
            f"t = {plan.study.t_end:g}, on {plan.study.device}."
        )
        bar.start()
        logged = 0.0

        def update(done: int, total: int) -> None:
            nonlocal logged
            task = bar.task_ids[0] if bar.tasks else bar.add_task("", total=total, completed=done)
            bar.update(task, completed=done)
            if not console.is_terminal and (bar.tasks[0].elapsed or 0) > logged + _LOG_SECONDS:
                logged = bar.tasks[0].elapsed or 0
                console.print(bar.get_renderable())

        return update

    try:
        run = work(announce)
    except (KeyboardInterrupt, OSError):
        for folder in folders:
            hint = (
                f"To continue from the last checkpoint: offshell resume {shlex.quote(str(folder))}"
            )
            _console(stderr=True).print(hint)
        raise
    finally:
        if folders:
            bar.stop()
    _summarise(run, console)


def _summarise(run: Run, console: Console) -> None:
    names, count = swept(run.parameters), len(run.status)
    columns = {
        name: run.members[name] for name in ("member", "method", *names, "status", "t_final")
    }
    columns |= {
        name: last_row(run, name) for name in ("l2_h", "l2_m", "error") if name in run.norms
    }
    own = [name for name in observables(run) if name in run.settings.get("observe", {})]
    has_matter = "density_power" in run.spectra or "Lambda" in run.parameters
    columns |= {name: last_row(run, name) for name in ["relative_h", "efolds"] * has_matter + own}
    iterations = run.norms["iterations"][:, 1:]
    steps = np.maximum(np.isfinite(iterations).sum(axis=1), 1)
    columns["iterations"] = (np.nansum(iterations, axis=1) / steps).round(2)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for member in range(min(count, _MOST_ROWS)):
        table.add_row(*(_cell(name, column[member]) for name, column in columns.items()))
    console.width = 250  # A narrow terminal may wrap the table, but must not cut its numbers.
    console.print(table)
    if count > _MOST_ROWS:
        console.print(f"The other {count - _MOST_ROWS} members are in members.csv.")
    console.print(", ".join(f"{n} {status}" for status, n in Counter(run.status).items()) + ".")
    early = [member for member, status in enumerate(run.status) if status != "finished"]
    for member in early[:_MOST_REASONS]:
        outcome = f"{run.status[member]}. {run.members['reason'][member]}"
        console.print(f"Member {member} ({describe(run, member)}) ended early: {outcome}")
    floored = np.flatnonzero(np.isfinite(run.members["t_floor"]))
    if len(floored):
        listed = ", ".join(map(str, floored[:_MOST_REASONS])) + ", ..." * (
            len(floored) > _MOST_REASONS
        )
        console.print(
            f"Truncation floor hit by member {listed}, first at t = "
            f"{np.nanmin(run.members['t_floor']):g}: the violation lies outside the kept band. "
            "Raise --n to lower it."
        )
    console.print(f"Results are in {run.path}: see norms.png and report.html.")


def _cell(name: str, value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3e}" if name in ("l2_h", "l2_m", "error") else f"{value:.6g}"
    return str(value)
