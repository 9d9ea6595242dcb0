"""What `offshell check` and `offshell project` print."""

import json
import logging
import math
from pathlib import Path
from typing import Any

import click

from torch_offshell.errors import InputError
from torch_offshell.evolution.inspection import check, periodicity_warnings
from torch_offshell.evolution.projection import project
from torch_offshell.io.slices.files import read_slice, require_new_slice_path, write_slice
from torch_offshell.numerics.memory import WORKING_BYTES_PER_POINT, require_memory
from torch_offshell.numerics.spectral.grid import as_box, as_shape
from torch_offshell.relativity.slices.slice import Slice
from torch_offshell.study.settings.model import validate

_WELL_RESOLVED, _ROUGHLY_RESOLVED = 1e-6, 1e-2


def _read(path: Path, flags: dict[str, Any]) -> Slice:
    given = validate(flags)
    box = None if given.box is None else as_box(given.box)
    data = read_slice(path, box=box, iteration=given.iteration, device=given.device)
    for warning in periodicity_warnings(data):
        logging.getLogger("torch_offshell").warning("%s", warning)
    if given.n == "auto":
        raise InputError("--n auto is for a run. Give the number of points.")
    shape = as_shape(given.points or data.n)
    needed = math.prod(shape) * (WORKING_BYTES_PER_POINT + 500 * len(data))
    require_memory(needed, "This slice", "Lower --n")
    return data if shape == data.n else data.resample(shape)


def _print_json(values: dict[str, list[Any]], **others: Any) -> None:
    """Print plain values for one member, and lists for several."""
    flat = {name: column[0] if len(column) == 1 else column for name, column in values.items()}
    click.echo(json.dumps(flat | others))


def check_file(path: Path, flags: dict[str, Any], as_json: bool) -> None:
    """Print each member's norms and resolution."""
    data = _read(path, flags)
    result = check(data)
    values = {name: getattr(result, name).tolist() for name in ("l2_h", "l2_m", "unresolved")}
    if as_json:
        _print_json(values, n=data.n, box=data.box)
        return
    periods = " x ".join(f"{period:g}" for period in data.box)
    click.echo(f"{path}: {' x '.join(map(str, data.n))} points in a box of {periods}")
    for member, (l2_h, l2_m, share) in enumerate(zip(*values.values(), strict=True)):
        verdict = (
            "well"
            if share < _WELL_RESOLVED
            else "roughly"
            if share < _ROUGHLY_RESOLVED
            else "poorly"
        )
        click.echo(
            f"member {member}: L2 H = {l2_h:.6g}, L2 M = {l2_m:.6g}; {verdict} resolved, with "
            f"{share:.1e} of its variation in the two highest frequencies"
        )


def project_file(path: Path, out: Path, flags: dict[str, Any], as_json: bool) -> None:
    """Project a slice file into a new one, and say how far it moved and what remains."""
    require_new_slice_path(out)
    result = project(_read(path, flags))
    write_slice(out, result.slice)
    names = ("l2_h", "l2_m", "obstruction", "truncation", "moved_g", "moved_K")
    values = {name: getattr(result, name).tolist() for name in names}
    if as_json:
        _print_json(values | {"history": list(result.history)})
        return
    for member, history in enumerate(result.history):
        click.echo(f"member {member}\n  step  L2 H        L2 M")
        for step, (l2_h, l2_m) in enumerate(history):
            click.echo(f"  {step:4d}  {l2_h:.4e}  {l2_m:.4e}")
        own = {name: f"{column[member]:.3g}" for name, column in values.items()}
        click.echo(
            f"  Moved g by up to {own['moved_g']} and K by up to {own['moved_K']}.\n"
            f"  Left: {own['obstruction']} of obstruction and {own['truncation']} of truncation."
        )
    click.echo(f"Wrote {out}.")
