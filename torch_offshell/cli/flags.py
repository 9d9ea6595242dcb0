"""The flags that are a study's settings, in groups by their purpose."""

import itertools
from collections.abc import Callable

import click

from torch_offshell.errors import InputError
from torch_offshell.study.settings.values import PARAMETERS

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_OWN = "[default: the data's own]"


def _values(*names: str) -> dict[str, tuple[str, str]]:
    return {name: ("VALUES", PARAMETERS[name]) for name in names}


GROUPS: dict[str, dict[str, tuple[str, str]]] = {
    "The data": {
        "data": ("NAME", "Built-in data, or a slice file or folder.  [default: paper]"),
        **_values("A", "eps1", "eps2", "amplitude", "kasner_u", "noise", "seed"),
        "direction": ("AXES", "A wave's direction: x, y, z, xy, xz, yz or xyz.  [default: x]"),
        "initial": ("FIELD=FORMULA", "An initial field. May be repeated."),
        "project": ("", "Solve the constraints first. --project=matter changes only the fluid."),
        "remove_momentum": ("", "In solving them, take the net momentum out of the matter."),
        "box": ("L", f"The period, or Lx,Ly,Lz. In a run, first:last:count sweeps it.  {_OWN}"),
    },
    "The space": {
        "space": ("NAME", f"torus, slab, shell or ball.  {_OWN}"),
        "extent": ("X0,X1", "The two ends of x where there are walls, or a ball's radius."),
        "stretch": ("S", "How strongly a ball's nodes crowd at the centre.  [default: 6]"),
        "mass": ("VALUES", "The mass of the data black-hole.  [default: 1]"),
    },
    "Data in a file": {
        **_values("slice"),
        "iteration": ("N", "Which iteration.  [default: the last]"),
        "level": ("N", "Which refinement level of the Einstein Toolkit's output."),
        "axes": ("ORDER", "The order of the arrays' axes, such as zyx, if the file does not say."),
    },
    "The matter": {
        "kappa": ("X", "8πG.  [default: 1, or the file's]"),
        **_values("Lambda", "w"),
        "potential": ("FORMULA", "The scalar fields' potential."),
        "functions": ("NAME=FILE", "A table of two columns, as a function. May be repeated."),
        "scalars": ("NAMES", "The scalar fields.  [default: phi, if there is a potential]"),
    },
    "The ensemble": {
        "parameters": ("NAME=VALUES", "A parameter of your own. May be repeated."),
        "members": ("FILE", "A table with a member in each row."),
        "sobol": ("N", "Draw N members from the ranges first:last."),
        "sobol_seed": ("N", "The seed of that sample.  [default: 0]"),
    },
    "The method and the law": {
        "method": ("NAMES", "free, paper, discrete or projected, or a list.  [default: discrete]"),
        "law": (
            "NAME",
            "decay, dilution, efolds, frozen or diffusion.  [default: decay for the paper]",
        ),
        **_values("rate", "rate_h", "rate_m", "diffusivity"),
        "law_h": ("FORMULA", "∂t H, in place of the named law's."),
        "law_m": ("FORMULA", "∂t M, in place of the named law's."),
    },
    "The gauge": {
        "slicing": (
            "NAME",
            f"geodesic, fixed, harmonic, 1+log, cosmic, cmc, cmc-log, exact or a formula.  {_OWN}",
        ),
        "shift": ("NAME", f"zero, fixed, harmonic, gamma-driver, exact or three formulas.  {_OWN}"),
        **_values("damping"),
    },
    "Time and resolution": {
        "t_end": ("T", "The time at which to stop.  [default: 12, or on resuming the run's]"),
        "until": ("FORMULA", "A condition on the observables, at which a member is finished."),
        "events": (
            "NAME=FORMULA",
            "A condition whose first time goes to events.csv. May be repeated.",
        ),
        "accuracy": ("X", "The error wanted in the fields. Each member then chooses its steps."),
        "n": ("N", f"Points on each axis, nx,ny,nz, or for a run auto.  {_OWN}"),
        "max_n": ("N", "The most points on an axis with --n auto.  [default: 64 in 3D]"),
        "dt": ("T", "The largest step, and the time between reports.  [default: 0.04]"),
        "scheme": ("NAME", "rk4 or dop853.  [default: rk4, or dop853 with --accuracy]"),
        "substeps": ("N", "Divide each step into N."),
        "log_metric": ("", "Differentiate the logarithm of a metric that spans decades."),
        "filter": ("N", "How many of the highest frequencies to remove.  [default: 2]"),
    },
    "The solver": {
        "tolerance": ("X", "The relative residual of each solve.  [default: 1e-6]"),
        "max_iterations": ("N", "The most GMRES iterations in a solve.  [default: 300]"),
        "preconditioner": ("NAME", "fourier, or the paper's diagonal.  [default: fourier]"),
        "correction": ("NAME", "every-mode, or mean as in stored format 1.  [default: every-mode]"),
    },
    "The output": {
        "out": ("DIR", "The run's folder, which must be new.  [default: a new one in runs/]"),
        "observe": ("NAME[=FORMULA]", "A further column of the results. May be repeated."),
        "spectra": (
            "NAME[=FORMULA]",
            "A field whose spectrum goes to histories.csv. May be repeated.",
        ),
        "show": ("NAME", "The observable that the report opens on, and map.png shows."),
        "snapshots": ("VALUES", "Times at which to write the fields, with XDMF."),
        "checkpoint_every": ("S", "Seconds between checkpoints.  [default: 120]"),
        "tensorboard_members": ("N", "The most members with curves of their own.  [default: 48]"),
    },
    "Where it runs": {
        "device": ("NAME", "auto, cpu, cuda or cuda:N."),
        "compile": ("NAME", "on, off, or auto: when the run is long enough to repay it."),
        "workers": ("N", "Start N local worker processes."),
        "scheduler": ("ADDRESS", "Join an existing Dask cluster."),
        "max_wall_time": ("TIME", "Stop with a checkpoint within seconds, H:MM:SS, 90m or 12h."),
    },
}
FLAGS = {name: entry for group in GROUPS.values() for name, entry in group.items()}
_TABLES = {
    "parameters": "--set",
    "initial": "--initial",
    "observe": "--observe",
    "events": "--event",
    "functions": "--function",
    "spectra": "--spectrum",
}


def _entries(_: object, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str] | None:
    """Read a repeated flag as the entries of one of a study's tables."""
    table: dict[str, str] = {}
    for item in given:
        key, sign, value = item.partition("=")
        if not sign and option.name not in ("observe", "spectra"):
            raise InputError(f"{option.opts[0]} takes {option.metavar}, but it got {item!r}.")
        names = (word.strip() for word in item.split(","))
        table |= {key.strip(): value} if sign else {word: word for word in names}
    return table or None


def _option(name: str) -> Decorator:
    metavar, text = FLAGS[name]
    word = name.replace("_", "-")
    if not metavar:
        return click.option(f"--{word}/--no-{word}", name, default=None, help=text)
    if name in _TABLES:
        flag = _TABLES[name]
        return click.option(
            flag, name, metavar=metavar, help=text, multiple=True, callback=_entries
        )
    return click.option(f"--{word}", name, metavar=metavar, help=text)


def flags(*names: str) -> Decorator:
    """Add flags that are passed on as text: the study's settings check them."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for name in reversed(names):
            command = _option(name)(command)
        return command

    return decorate


class GroupedCommand(click.Command):
    """A command whose help lists its flags by `GROUPS`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let the switch --project take the one word `matter`."""
        joined = itertools.pairwise([*args, ""])
        places = [i for i, pair in enumerate(joined) if pair == ("--project", "matter")]
        others = [
            a for i, a in enumerate(args) if a != "--project=matter" and not {i, i - 1} & {*places}
        ]
        is_matter, rest = len(others) < len(args), super().parse_args(ctx, others)
        if is_matter:
            ctx.params["project"] = "matter"
        return rest

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write a section for each group."""
        records = {each.name: each.get_help_record(ctx) for each in self.get_params(ctx)}
        others = [name for name in records if name not in FLAGS]
        for title, group in {**GROUPS, "Others": others}.items():
            with formatter.section(title):
                formatter.write_dl([record for name in group if (record := records.get(name))])
