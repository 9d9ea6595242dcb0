"""Filling in every setting that a study leaves to its data, its law, a table or a sample."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError
from torch_offshell.numerics.grid import as_box
from torch_offshell.study.members import sobol_table
from torch_offshell.study.named_laws import named_law
from torch_offshell.study.settings import Study
from torch_offshell.study.source import Source
from torch_offshell.study.table import Table, read_table
from torch_offshell.study.values import PARAMETERS, Interval


def resolve(study: Study, source: Source, flags: Collection[str]) -> Study:
    """Return the study as `study.toml` stores it, which needs no table file or sampler again.

    `flags` names the settings that came from flags. They displace those of the file.
    """
    defaults = source.setting_defaults()
    settings: dict[str, Any] = {
        key: default if key in ("data", "n") or getattr(study, key) is None else getattr(study, key)
        for key, default in defaults.items()
    }
    settings["box"] = list(as_box(settings["box"]))
    table, lists = _table_and_lists(study, flags)
    allowed = (
        {"noise": None, "seed": None} | source.parameter_defaults() | named_law(study.law).defaults
    )
    for name in (*lists, *(column for column in table if column in PARAMETERS)):
        displaced = name in lists and name not in flags and ("data" in flags or "law" in flags)
        if name not in allowed and not displaced:
            raise InputError(
                f"{name} is not a parameter of the data {study.data} or of the law {study.law}. "
                f"Theirs are: {', '.join(allowed)}."
            )
    if "noise" in (*lists, *table) or allowed["noise"]:
        allowed["seed"] = [0.0]
    elif "seed" in (*lists, *table):
        raise InputError("seed is the seed of the noise, so it needs --noise. See --sobol-seed.")
    chosen = {name: lists.get(name, allowed[name]) for name in PARAMETERS if name in allowed}
    parameters = {name: values for name, values in chosen.items() if values and name not in table}
    if study.snapshots and max(study.snapshots) > study.t_end:
        raise InputError(f"snapshots has a time after t_end, which is {study.t_end}.")
    consumed = {"members": None, "sobol": None, "sobol_seed": None}
    return study.model_copy(update=settings | consumed | {"parameters": parameters, "table": table})


def _table_and_lists(study: Study, flags: Collection[str]) -> tuple[Table, dict[str, list[float]]]:
    if sum(map(bool, (study.table, study.members, study.sobol))) > 1:
        raise InputError("Give only one of a members file, a [table] and a Sobol sample.")
    if study.sobol_seed is not None and not study.sobol:
        raise InputError("sobol_seed needs --sobol.")
    lists = {name: values for name, values in study.parameters.items() if isinstance(values, list)}
    table = read_table(Path(study.members)) if study.members else study.table
    if study.sobol:
        ranges = {name: v for name, v in study.parameters.items() if isinstance(v, Interval)}
        table = sobol_table(ranges, study.sobol, study.sobol_seed or 0)
    for name in table:
        if name in flags and (name in lists or name == "method"):
            raise InputError(f"{name} is given both by a flag and as a column of the table.")
        if name in lists and "members" not in flags:
            raise InputError(f"{name} is given both as a setting and as a column of the table.")
    return table, lists
