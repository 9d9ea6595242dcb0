"""A box that sweeps, whose sides are the names of parameters."""

from collections.abc import Collection, Mapping
from typing import Any

from torch_offshell.errors import InputError, require_positive
from torch_offshell.names import warn_of_clash
from torch_offshell.study.settings.model import Study


def with_range_as_parameter(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the setting box = "first:last:count" into a parameter of that name."""
    if not (isinstance(given := settings.get("box"), str) and ":" in given):
        return {**settings}
    return {**settings, "box": "box", "parameters": settings["parameters"] | {"box": given}}


def chosen_box(
    study: Study, own: Collection[str], used: Collection[str], flags: Collection[str]
) -> Any:
    """Return the setting `box`, or the name of a parameter `box` that stands in for it.

    `own` names the parameters, and `used` what the formulas read. A parameter that they read is the
    user's alone, and so is one that a file has beside the setting.
    """
    if "box" not in own or study.box_parameters:
        return study.box
    if "box" in used:
        outcome = 'It does not change the box. To make it do so, set box = "box".'
        warn_of_clash("box", "your parameter", "a setting", outcome)
        return study.box
    is_from_flags = "parameters.box" in flags or "box" not in (*study.parameters, *study.table)
    return ["box"] if study.box is None or (is_from_flags and "box" not in flags) else study.box


def require_sweepable(study: Study, values: Mapping[str, Any], is_file: bool) -> None:
    """Refuse sides that are no lengths, and spaces whose size is not the box's."""
    for name in study.box_parameters:
        if not values.get(name) or isinstance(values[name][0], str):
            raise InputError(
                f"box has the side {name!r}, which is neither a length nor a parameter with values."
            )
        require_positive(f"{name}, a side of the box,", min(values[name]))
        if is_file:
            raise InputError("The box of data from a file cannot sweep. Give it one box.")
        if study.space not in (None, "torus"):
            raise InputError(f"The box sweeps only on a torus, but the space is a {study.space}.")
