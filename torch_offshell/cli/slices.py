"""What `offshell check`, `offshell project` and `offshell convert` do and print."""

import json
import logging
import math
from pathlib import Path
from typing import Any

import click

from torch_offshell.errors import InputError
from torch_offshell.evolution.initial.inspection import Inspection, check
from torch_offshell.evolution.initial.projection import project
from torch_offshell.io.slices.account import Account, in_words
from torch_offshell.io.slices.contents import Request
from torch_offshell.io.slices.reading import read
from torch_offshell.io.slices.writing import Target
from torch_offshell.numerics.domain.space import as_box, as_shape
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, require_memory
from torch_offshell.relativity.slices.slice import Slice, one_member
from torch_offshell.study.settings.model import validate
from torch_offshell.study.settings.values import parse_values

_WELL_RESOLVED, _ROUGHLY_RESOLVED = 1e-6, 1e-2
_MATTER = ("kappa", "potential")


def _read(
    path: Path, flags: dict[str, Any], as_json: bool, member: int | None = None
) -> tuple[Slice, Account, Inspection | None]:
    """Read a slice onto the grid that is asked for, and say what was read.

    Its inspection is returned too, unless that was of another grid.
    """
    flags = {name: value for name, value in flags.items() if value is not None}
    texts = {name: flags.pop(name) for name in ("Lambda", "w") if name in flags}
    texts |= flags.pop("parameters", {})
    given = validate(flags)
    if given.n == "auto":
        raise InputError("--n auto is for a run. Give the number of points.")
    matter = {name: getattr(given, name) for name in _MATTER if name in flags}
    matter["parameters"] = {name: parse_values(name, text) for name, text in texts.items()}
    box = None if given.box is None else as_box(given.box)
    request = Request(
        path,
        box,
        given.iteration,
        given.level,
        given.axes,
        matter,
        members=[member] * (member is not None),
    )
    data, account = read(request, given.device)
    click.echo(in_words(path, account), err=as_json)
    data = data if member is None else one_member(data, member)
    shape = as_shape(given.points or data.n)
    needed = math.prod(shape) * (WORKING_BYTES_PER_POINT + 500 * len(data))
    require_memory(needed, "This slice", "Lower --n")
    found = check(data)
    for warning in found.warnings:
        logging.getLogger("torch_offshell").warning("%s", warning)
    return (data, account, found) if shape == data.n else (data.resample(shape), account, None)


def _print_json(values: dict[str, list[Any]], **others: Any) -> None:
    """Print plain values for one member, and lists for several."""
    flat = {name: column[0] if len(column) == 1 else column for name, column in values.items()}
    click.echo(json.dumps(flat | others))


def check_file(path: Path, flags: dict[str, Any], member: int | None, as_json: bool) -> None:
    """Print each member's norms and resolution."""
    data, account, found = _read(path, flags, as_json, member)
    result = found or check(data)
    values = {name: getattr(result, name).tolist() for name in ("l2_h", "l2_m", "unresolved")}
    if as_json:
        _print_json(values, n=data.n, box=data.box, read=account)
        return
    for index, (l2_h, l2_m, share) in enumerate(zip(*values.values(), strict=True), member or 0):
        verdicts = {"well": _WELL_RESOLVED, "roughly": _ROUGHLY_RESOLVED}
        verdict = next((word for word, most in verdicts.items() if share < most), "poorly")
        click.echo(
            f"member {index}: L2 H = {l2_h:.6g}, L2 M = {l2_m:.6g}; {verdict} resolved, with "
            f"about {share:.1e} of its variation beyond the grid's reach"
        )


def project_file(
    path: Path, target: Target, flags: dict[str, Any], member: int | None, as_json: bool
) -> None:
    """Project a slice file into a new one, and say how far it moved and what remains."""
    data, account, _ = _read(path, flags, as_json, member)
    target.export(data)
    result = project(data, remove_momentum=bool(flags.get("remove_momentum")))
    for index, reason in enumerate(result.reason, member or 0):
        if reason:
            logging.getLogger("torch_offshell").warning("Member %d: %s", index, reason)
    target.write(result.slice)
    names = ("l2_h", "l2_m", "obstruction", "truncation", "moved_g", "moved_K")
    values = {name: getattr(result, name).tolist() for name in names}
    if as_json:
        details: dict[str, list[Any]] = {
            "history": list(result.history),
            "reason": list(result.reason),
        }
        _print_json(values | details, read=account)
        return
    for place, history in enumerate(result.history):
        click.echo(f"member {place + (member or 0)}\n  step  L2 H        L2 M")
        for step, (l2_h, l2_m) in enumerate(history):
            click.echo(f"  {step:4d}  {l2_h:.4e}  {l2_m:.4e}")
        own = {name: f"{column[place]:.3g}" for name, column in values.items()}
        click.echo(
            f"  Moved g by up to {own['moved_g']} and K by up to {own['moved_K']}.\n"
            f"  Left: {own['obstruction']} of obstruction and {own['truncation']} of truncation."
        )
    click.echo(f"Wrote {target.path}.")


def convert_file(path: Path, target: Target, flags: dict[str, Any], member: int | None) -> None:
    """Write a slice file in another layout."""
    target.write(_read(path, flags, False, member)[0])
    click.echo(f"Wrote {target.path}.")
