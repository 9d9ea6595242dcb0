"""The subcommands. Heavy modules are imported inside them, so help is quick."""

from pathlib import Path
from typing import Any

import click

from torch_offshell.cli.flags import FLAGS, GroupedCommand, flags
from torch_offshell.study.bundled import bundled_studies, copy_study, summary_of
from torch_offshell.version import __version__

_WHERE = ("device", "compile", "workers", "scheduler", "max_wall_time")
_READING = ("n", "box", "iteration", "level", "axes", "kappa", "Lambda", "w", "potential")
_READING_FLAGS = flags(*_READING, "parameters", "device")
_JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_FORMAT = click.option(
    "--format",
    "layout",
    default="offshell",
    metavar="NAME",
    help="offshell, carpet, grchombo or aurel.  [default: offshell]",
)
_GHOSTS = click.option(
    "--ghosts", type=int, metavar="N", help="Ghost zones.  [default: 3 for carpet, 0 for grchombo]"
)
_MEMBER = click.option("--member", type=int, metavar="N", help="Only this member of an ensemble.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="offshell")
def offshell() -> None:
    """Evolve spacetimes while dictating how the constraints evolve."""


@offshell.command(cls=GroupedCommand)
@click.argument("study", required=False)
@flags(*FLAGS)
def run(study: str | None, **given: Any) -> None:
    """Run a study file, a bundled study, or just the flags.

    `offshell list` shows the bundled studies. Flags override the study.

    VALUES is a number, a list a,b,c or a range first:last:count. The ensemble is their product.
    """
    from torch_offshell.cli import console, summary
    from torch_offshell.study import session

    summary.of_run(console.watch(lambda announce: session.start(study, given, announce)))


@offshell.command()
@click.argument("folder", type=Path)
@flags("t_end", *_WHERE)
def resume(folder: Path, **given: Any) -> None:
    """Continue an interrupted run, or extend a finished one with --t-end."""
    from torch_offshell.cli import console, summary
    from torch_offshell.study import session

    summary.of_run(console.watch(lambda announce: session.resume(folder, given, announce)))


@offshell.command()
@click.argument("folder", type=Path)
@click.option("--members", metavar="NUMBERS", help="Only these, such as 0,3,7.  [default: all]")
@flags(*_WHERE)
def converge(folder: Path, members: str | None, **given: Any) -> None:
    """Repeat a run more finely, and give each result an error bar."""
    from torch_offshell.cli import console, summary
    from torch_offshell.study.convergence import repeat_finely
    from torch_offshell.study.settings.values import parse_values

    chosen: Any = None if members is None else parse_values("members", members)
    table = console.watch(
        lambda announce: repeat_finely(folder, chosen, given, announce), "the same command again"
    )
    summary.of_error_bars(folder, table)


@offshell.command(cls=GroupedCommand)
@click.argument("study", required=False)
@click.option("--over", metavar="NAME=LOW:HIGH", help="The parameter, and its range.")
@click.option("--outcome", metavar="FORMULA", help="A condition, judged where a member ends.")
@click.option("--width", type=float, metavar="X", help="Of the bracket.  [default: range / 1000]")
@flags(*FLAGS)
def search(study: str | None, **given: Any) -> None:
    """Find the value of a parameter at which an outcome changes.

    There is one threshold for each combination of the other parameters.
    """
    from torch_offshell.cli import console, summary
    from torch_offshell.study.search import find_thresholds

    question = {key: given.pop(key) for key in ("over", "outcome", "width")}
    found = console.watch(
        lambda announce: find_thresholds(study, question, given, announce),
        "the same command again, with this search's folder as --out",
    )
    summary.of_thresholds(*found)


@offshell.command()
@click.argument("folder", type=Path)
def report(folder: Path) -> None:
    """Write a run's report.html, also while it is unfinished."""
    from torch_offshell.io.report.page import report as write

    click.echo(write(folder))


@offshell.command()
@click.argument("folder", type=Path)
@click.argument("observable", required=False)
@click.option("--over", metavar="P[,Q]", help="Draw a map over these parameters, not over time.")
@click.option("--colour", "--color", metavar="P", help="Colour the curves by this parameter.")
@click.option("--field", metavar="NAME", help="Animate this field of the snapshots, as a GIF.")
@click.option("--member", type=int, default=0, metavar="N", help="Whose field.  [default: 0]")
@click.option("--out", type=Path, metavar="FILE", help="A new .pdf, .svg, .png or .gif file.")
def plot(folder: Path, observable: str | None, **options: Any) -> None:
    """Draw an observable against time or over parameters, or animate a field."""
    from torch_offshell.io.report.plot import plot as draw

    click.echo(draw(folder, observable, **options))


@offshell.command("list")
def list_studies() -> None:
    """Show the bundled studies."""
    for name, file in bundled_studies().items():
        click.echo(f"{name:20}{summary_of(file)}")


@offshell.command()
@click.argument("name")
@click.argument("file", type=Path, required=False)
def new(name: str, file: Path | None) -> None:
    """Copy a bundled study to edit, into FILE or NAME.toml."""
    click.echo(f"Wrote {copy_study(name, file)}. Edit it, and give it to offshell run.")


@offshell.command()
@click.argument("file", type=Path)
@_MEMBER
@_READING_FLAGS
@_JSON
def check(file: Path, member: int | None, as_json: bool, **given: Any) -> None:
    """Print a slice's constraint norms, and how well it is resolved."""
    from torch_offshell.cli import slices

    slices.check_file(file, given, member, as_json)


@offshell.command()
@click.argument("file", type=Path)
@click.option("--out", required=True, type=Path, metavar="FILE", help="A new .npz or HDF5 file.")
@_FORMAT
@_GHOSTS
@_MEMBER
@_READING_FLAGS
@flags("remove_momentum")
@_JSON
def project(
    file: Path, out: Path, layout: str, ghosts: int | None, as_json: bool, **given: Any
) -> None:
    """Move a slice onto the constraint surface, by Newton's method."""
    from torch_offshell.cli import slices
    from torch_offshell.io.slices.writing import Target

    member = given.pop("member")
    slices.project_file(file, Target(out, layout, ghosts), given, member, as_json)


@offshell.command()
@click.argument("file", type=Path)
@click.argument("out", type=Path)
@_FORMAT
@_GHOSTS
@_MEMBER
@_READING_FLAGS
def convert(
    file: Path, out: Path, layout: str, ghosts: int | None, member: int | None, **given: Any
) -> None:
    """Write a slice in another code's layout, at any resolution."""
    from torch_offshell.cli import slices
    from torch_offshell.io.slices.writing import Target

    slices.convert_file(file, Target(out, layout, ghosts), given, member)


@offshell.command()
@flags("device", "compile")
def doctor(device: str | None, compile: str | None) -> None:
    """Describe this machine, and check each method's results and speed on it."""
    from torch_offshell.study.doctor import examine

    findings = []
    for finding in examine(device or "auto", compile or "on"):
        click.echo(finding.text)
        findings.append(finding.is_good)
    click.echo(
        "All is well." if all(findings) else "Something is wrong: see the lines with FAILED."
    )
    if not all(findings):
        raise SystemExit(1)
