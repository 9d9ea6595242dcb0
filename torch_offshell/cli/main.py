"""The `offshell` command. Heavy modules are imported inside the commands, so help is quick."""

import gc
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torch_offshell.allocator import restart_with_tuned_allocator
from torch_offshell.errors import InputError
from torch_offshell.study.settings.values import PARAMETERS
from torch_offshell.version import __version__

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_OWN = "[default: the data's own]"
_FLAGS = {
    **{name: ("VALUES", text) for name, text in PARAMETERS.items()},
    "method": ("NAMES", "free, paper or discrete; a list compares them.  [default: discrete]"),
    "members": ("FILE", "A table with a member in each row."),
    "sobol": ("N", "Draw N members from the ranges first:last."),
    "sobol_seed": ("N", "The seed of that sample.  [default: 0]"),
    "data": ("NAME", "A bundled study's data, or a slice file.  [default: paper]"),
    "direction": ("AXES", "A wave's direction: x, y, z, xy, xz, yz or xyz.  [default: x]"),
    "iteration": ("N", "Which iteration of Einstein Toolkit output.  [default: the last]"),
    "law": ("NAME", "decay, frozen or diffusion.  [default: decay]"),
    "law_h": ("FORMULA", "∂t H, in place of the named law's."),
    "law_m": ("FORMULA", "∂t M, in place of the named law's."),
    "kappa": ("X", "8πG.  [default: 1, or the file's]"),
    "potential": ("FORMULA", "The scalar fields' potential."),
    "scalars": ("NAMES", "The scalar fields.  [default: phi, if there is a potential]"),
    "until": ("FORMULA", "A condition on the observables, at which a member is finished."),
    "slicing": ("NAME", f"geodesic, fixed, harmonic, 1+log, exact, or a formula.  {_OWN}"),
    "shift": ("NAME", f"zero, fixed or exact.  {_OWN}"),
    "n": ("N", f"Points on each axis, nx,ny,nz, or auto.  {_OWN}"),
    "max_n": ("N", "The most points on an axis with --n auto.  [default: 64 in three dimensions]"),
    "scheme": ("NAME", "rk4 or dop853.  [default: rk4, or dop853 with --accuracy]"),
    "accuracy": ("X", "The error wanted in the fields. Each member then chooses its steps."),
    "box": ("L", f"The period, or Lx,Ly,Lz.  {_OWN}"),
    "dt": ("T", "The largest step, and the time between reports.  [default: 0.04]"),
    "t_end": ("T", "The time at which to stop.  [default: 12, or on resuming the run's]"),
    "filter": ("N", "How many of the highest frequencies to remove.  [default: 2]"),
    "tolerance": ("X", "The relative residual of each solve.  [default: 1e-6]"),
    "max_iterations": ("N", "The most GMRES iterations in a solve.  [default: 300]"),
    "preconditioner": ("NAME", "fourier, or the paper's diagonal.  [default: fourier]"),
    "snapshots": ("VALUES", "Times at which to write the fields, with XDMF."),
    "checkpoint_every": ("S", "Seconds between checkpoints.  [default: 120]"),
    "tensorboard_members": ("N", "The most members with curves of their own.  [default: 48]"),
    "device": ("NAME", "auto, cpu, cuda or cuda:N."),
    "compile": ("NAME", "on, off, or auto: when the run is long enough to repay it."),
    "workers": ("N", "Start N local worker processes."),
    "scheduler": ("ADDRESS", "Join an existing Dask cluster."),
    "out": ("DIR", "The run's folder, which must be new.  [default: a new one in runs/]"),
}


def _flags(*names: str) -> Decorator:
    """Add flags that are passed on as text: the study's settings check them."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for name in reversed(names):
            metavar, text = _FLAGS[name]
            flag = f"--{name.replace('_', '-')}"
            command = click.option(flag, name, metavar=metavar, help=text)(command)
        return command

    return decorate


def _pairs(flag: str, name: str, metavar: str, text: str) -> Decorator:
    """Add a flag that may be repeated, and gives the entries of one of a study's tables."""

    def collect(context: object, option: object, given: tuple[str, ...]) -> dict[str, str] | None:
        table: dict[str, str] = {}
        for item in given:
            key, sign, value = item.partition("=")
            if not sign and name != "observe":
                raise InputError(f"{flag} takes {metavar}, but it got {item!r}.")
            names = (word.strip() for word in item.split(","))
            table |= {key.strip(): value} if sign else {word: word for word in names}
        return table or None

    return click.option(flag, name, metavar=metavar, help=text, multiple=True, callback=collect)


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="offshell")
def offshell() -> None:
    """Evolve vacuum spacetimes on a 3-torus while dictating how the constraints evolve."""


@offshell.command()
@click.argument("study", required=False)
@_flags(*_FLAGS)
@_pairs("--set", "parameters", "NAME=VALUES", "A parameter of your own.")
@_pairs("--initial", "initial", "FIELD=FORMULA", "An initial field.")
@_pairs("--observe", "observe", "NAME[=FORMULA]", "A further column of the results.")
@click.option("--project/--no-project", default=None, help="Solve the constraints first.")
def run(study: str | None, **flags: Any) -> None:
    """Run a study file, a bundled study, or just the flags.

    The bundled studies are paper, gauge-wave, shifted-gauge-wave, linear-wave, robust-stability,
    gowdy-expanding, gowdy-collapsing and kasner. Flags override the study.

    VALUES is a number, a list a,b,c or a range first:last:count. The ensemble is their product.
    """
    from torch_offshell.cli.console import watch
    from torch_offshell.study import session

    watch(lambda announce: session.start(study, flags, announce))


@offshell.command()
@click.argument("folder", type=Path)
@_flags("t_end", "device", "compile", "workers", "scheduler")
def resume(folder: Path, **flags: Any) -> None:
    """Continue an interrupted run, or extend a finished one with --t-end."""
    from torch_offshell.cli.console import watch
    from torch_offshell.study import session

    watch(lambda announce: session.resume(folder, flags, announce))


@offshell.command()
@click.argument("folder", type=Path)
def report(folder: Path) -> None:
    """Write a run's report.html, also while it is unfinished."""
    from torch_offshell.io.report.page import report as write

    click.echo(write(folder))


@offshell.command()
@click.argument("file", type=Path)
@_flags("n", "box", "iteration", "device")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(file: Path, as_json: bool, **flags: Any) -> None:
    """Print a slice's constraint norms, and how well it is resolved."""
    from torch_offshell.cli import slices

    slices.check_file(file, _given(flags), as_json)


@offshell.command()
@click.argument("file", type=Path)
@click.option("--out", required=True, type=Path, metavar="FILE", help="A new .npz or .h5 file.")
@_flags("n", "box", "iteration", "device")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def project(file: Path, out: Path, as_json: bool, **flags: Any) -> None:
    """Move a slice onto the constraint surface, by Newton's method."""
    from torch_offshell.cli import slices

    slices.project_file(file, out, _given(flags), as_json)


class _Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, because the progress bar swaps it.
        if record.levelno >= logging.WARNING:
            print(f"Warning: {record.getMessage()}", file=sys.stderr)
        elif record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            print(record.getMessage(), flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 1 for any other failure."""
    logger = logging.getLogger("torch_offshell")
    logger.handlers = [_Notices()]
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # A terminal that lacks Greek is no reason to fail.
        getattr(stream, "reconfigure", dict)(errors="replace")
    try:
        offshell.main(arguments, prog_name="offshell", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        status, message = 2, error.format_message()
    except click.UsageError as error:
        status, message = 2, f"Error: {error.format_message()}"
    except InputError as error:
        status, message = 2, f"Error: {error}"
    except click.Abort:
        status, message = 1, "Interrupted."
    except (OSError, MemoryError) as error:
        status, message = 1, f"Error: {error or 'out of memory'}"
    else:
        return
    click.echo(message, err=True)
    sys.exit(status)


def launch() -> None:
    """Be the `offshell` program."""
    if sys.argv[1:2] in (["run"], ["resume"]):
        restart_with_tuned_allocator()
    # Sweeping all that PyTorch imports, again and again and once more at the end, costs seconds.
    gc.set_threshold(700, 10, 1000)
    main()
    gc.freeze()
