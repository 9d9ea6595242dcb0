"""One iteration of one level of Carpet's output, cut down to one period."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.slices import cactus, native, periods
from torch_offshell.io.slices.carpet.catalogue import GLOBALS, Output, catalogue, is_carpet
from torch_offshell.io.slices.carpet.pieces import Incomplete, Joined, join
from torch_offshell.io.slices.contents import (
    Contents,
    Request,
    as_text,
    choose,
    choose_level,
    listed,
)
from torch_offshell.io.slices.names import CURVATURE, METRIC, SHIFT
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.memory import require_loadable


def read(request: Request) -> Contents | None:
    """Read a folder, SimFactory's tree of restarts, or a file with those that complete it."""
    path = request.path
    if path.is_file() and not is_carpet(path):
        return None
    with ExitStack() as stack:
        outputs, unreadable = catalogue(path, stack)
        broken = listed(file.name for file in unreadable)
        keys = {key for output in outputs for key in output.pieces}
        if not keys and path.is_dir() and not unreadable:
            return None
        request.refuse("axes", because="Carpet's files state theirs")
        try:
            if not keys:
                raise Incomplete("it has no three-dimensional output of ADMBase.")
            level = choose_level(request.level, (key[0] for key in keys))
            named = outputs[0].pieces if path.is_file() and outputs[0].pieces else keys
            iterations = {key[1] for key in named if key[0] == level}
            contents = _latest(outputs, level, iterations, request.iteration)
        except Incomplete as error:
            raise InputError(f"{error}{f' Damaged: {broken}.' * bool(unreadable)}") from None
        if level > (coarsest := min(key[0] for key in keys)):
            _require_whole_box(contents, outputs, coarsest)
    contents.ignored = sorted({name for output in outputs for name in output.others})
    contents.assumed += [f"Nothing is needed from {broken}, which is damaged."] * bool(unreadable)
    return contents


def _latest(
    outputs: list[Output], level: int, iterations: set[int], wanted: int | None
) -> Contents:
    """Read the wanted iteration, or else the last one that is whole."""
    last = choose("iteration", wanted, iterations or {0})
    failures = []
    for iteration in [last] if wanted is not None else sorted(iterations or {0}, reverse=True):
        try:
            contents = _iteration(outputs, level, iteration)
        except Incomplete as error:
            failures.append(error)
        else:
            note = f"Iteration {last} is incomplete, so an earlier one is read (--iteration)."
            contents.assumed += [note] * bool(failures)
            return contents
    raise failures[0]


def _require_whole_box(contents: Contents, outputs: list[Output], coarsest: int) -> None:
    iterations = {key[1] for output in outputs for key in output.pieces if key[0] == coarsest}
    whole = _latest(outputs, coarsest, iterations, None).arrays["box"]
    if (contents.arrays["box"] < 0.999 * whole).any():
        raise InputError(
            f"level {contents.facts['level']} covers only part of the box, so it is not periodic. "
            f"Use --level {coarsest}."
        )


def _iteration(outputs: list[Output], level: int, iteration: int) -> Contents:
    """Read an iteration. It must have every variable that any iteration has."""
    seen = {key[2] for output in outputs for key in output.pieces if key[0] == level}
    needed = sorted({*METRIC, *CURVATURE, *seen, *(SHIFT if seen & set(SHIFT) else ())})
    holders = {n: [o for o in outputs if (level, iteration, n) in o.pieces] for n in needed}
    if missing := [name for name, found in holders.items() if not found]:
        raise Incomplete(f"the 3D output of {listed(missing)} is missing at iteration {iteration}.")
    chosen = {name: found[-1].pieces[level, iteration, name] for name, found in holders.items()}
    require_loadable(sum(piece.size for group in chosen.values() for piece in group), "it")
    joined = {name: join(name, group) for name, group in chosen.items()}
    for name, (*rivals, last) in holders.items():
        for rival in (each for each in rivals if each.files[0].parent == last.files[0].parent):
            other = join(name, rival.pieces[level, iteration, name])
            if not np.array_equal(other.values, joined[name].values):
                raise InputError(
                    f"{rival.files[0].name} and {last.files[0].name} disagree on {name}. "
                    "Name the file that is meant."
                )
    if len({(each.values.shape, each.corner) for each in joined.values()}) > 1:
        raise Incomplete("its variables do not all cover the same grid.")
    first = chosen["gxx"][0]
    parameters = _parameters(first.file)
    contents = Contents("Carpet", {}, facts={"iteration": iteration}, is_geometric=True)
    if "time" in first.attrs:
        contents.facts["time"] = float(np.ravel(first.attrs["time"])[0])
    contents.facts["level"] = level
    fields = _one_period(joined, parameters, contents)
    contents.arrays = dict(zip(joined, fields, strict=True))
    contents.arrays["box"] = joined["gxx"].spacing * fields.shape[1:]
    contents.arrays |= native.own_attributes(first.file.attrs)
    contents.assumed += cactus.missing_matter(parameters, joined)
    return contents


def _parameters(file: Any) -> dict[str, str]:
    place = f"{GLOBALS}/All Parameters"
    return cactus.parameters_in(as_text(file[place][()])) if place in file else {}


def _one_period(joined: dict[str, Joined], parameters: dict[str, str], contents: Contents) -> Array:
    """Stack the variables, without boundary points or a repeated endpoint."""
    grid = joined["gxx"]
    fields = np.stack([each.values for each in joined.values()])
    if grid.interior is None:
        images = np.array(periods.count_images(fields))
        low, high = images // 2, np.array(grid.values.shape) - (images + 1) // 2
        contents.assumed.append(
            "The file does not state its interior, so the points that repeat are its boundary, "
            "and the box follows from the rest (--box)."
        )
    else:
        low, high = grid.interior
        inside = fields[(slice(None), *map(slice, low, high))]
        high = high - _repeated_endpoints(inside, grid.spacing, parameters, contents)
    contents.facts["cut"] = (np.array(grid.values.shape) - (high - low)).tolist()
    return fields[(slice(None), *map(slice, low, high))]


def _repeated_endpoints(
    fields: Array, spacing: Array, parameters: dict[str, str], contents: Contents
) -> list[bool]:
    """Say for each axis whether the interior holds both ends of the period."""
    seen = [periods.repeats_endpoint(fields, axis) for axis in range(3)]
    found = []
    for axis, (name, count) in enumerate(zip("xyz", fields.shape[1:], strict=True)):
        stated = _states_both_ends(parameters, name, (count - 1) * spacing[axis])
        guess = seen[axis] if periods.varies(fields, axis) else any(seen)
        may = count > 1 and periods.repeats(fields, axis, count - 1)
        found.append(may and (guess if stated is None else stated))
        if found[-1] and stated is None:
            contents.assumed.append(f"The last plane along {name} repeats the first (--box).")
    return found


def _states_both_ends(parameters: dict[str, str], axis: str, span: float) -> bool | None:
    """Whether the parameters put a point on both faces of the domain, if they tell."""
    sides = [f"{axis}_lower", f"{axis}_upper"]
    if any(parameters.get(f"coordbase::boundary_staggered_{s}") == "yes" for s in sides):
        return False
    shifts = [parameters.get(f"coordbase::boundary_shiftout_{side}") for side in sides]
    if None not in shifts:
        return shifts == ["1", "1"]
    ends = [parameters.get(f"coordbase::{axis}{end}") for end in ("min", "max")]
    if ends[0] is None or ends[1] is None:
        return None
    return bool(np.isclose(float(ends[1]) - float(ends[0]), span, rtol=1e-9, atol=0))
