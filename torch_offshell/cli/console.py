"""What a run shows in the terminal while it works."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rich import progress
from rich.console import Console

from torch_offshell.errors import Stopped
from torch_offshell.process import keep_freed_memory
from torch_offshell.study.execution.runner import Progress
from torch_offshell.study.plan import Plan
from torch_offshell.study.session import Announce

Result = TypeVar("Result")

_LOG_SECONDS = 60
"""Between progress lines where there is no terminal, as in a batch job's log."""


def plain_console(stderr: bool = False) -> Console:
    """Return a console that takes no text for markup."""
    return Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=stderr)


def watch(work: Callable[[Announce], Result], to_continue: str | None = None) -> Result:
    """Do one or more runs under a progress bar."""
    keep_freed_memory()
    console, folders = plain_console(), []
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
        for earlier in bar.task_ids:
            bar.remove_task(earlier)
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
        return work(announce)
    except (KeyboardInterrupt, OSError, Stopped):
        for folder in folders[-1:]:
            command = to_continue or f"offshell resume {shlex.quote(str(folder))}"
            plain_console(stderr=True).print(f"To continue from the last checkpoint: {command}")
        raise
    finally:
        if folders:
            bar.stop()
