"""Filling in every setting that a study leaves to its data, its law, a table or a sample."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError, unknown
from torch_offshell.evolution.assembly import scheme_name, usual_method
from torch_offshell.evolution.control.grids import accuracy_and_chooser
from torch_offshell.evolution.control.schedule import default_dt
from torch_offshell.evolution.formulas import FormulaShift
from torch_offshell.names import meaning, taken
from torch_offshell.numerics.domain.space import names_in
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.laws import LAWS, default_law
from torch_offshell.relativity.matter.matter import KINDS, implied_parameters
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.spacetimes.formulas import RANDOM, parse_all
from torch_offshell.study.settings.boxes import chosen_box, require_sweepable
from torch_offshell.study.settings.members import sobol_table
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.naming import review_names, unused
from torch_offshell.study.settings.source import Source
from torch_offshell.study.settings.table import RESULT_COLUMNS, Table, read_table
from torch_offshell.study.settings.values import PARAMETERS, Interval

Lists = dict[str, list[float]]
Defaults = dict[str, list[float] | None]


def resolve(study: Study, source: Source, flags: Collection[str]) -> Study:
    """Return the study as `study.toml` stores it, which needs no table file or sampler again.

    `flags` names the settings that came from flags. They displace those of the file.
    """
    if study.snapshots and max(study.snapshots) > study.t_end:
        raise InputError(f"snapshots has a time after t_end, which is {study.t_end}.")
    if study.remove_momentum and not study.project:
        raise InputError(
            "remove_momentum is a part of solving the constraints, so it needs --project."
        )
    if study.project == "matter" and "rho" not in study.initial and source.spacetime:
        study = study.model_copy(
            update={"initial": {"rho": "1", **study.initial}}
        )  # It is replaced.
    given_study, study = study, study.model_copy(update=_settings(study, source))
    formulas, of_data = _formulas(study), source.parameter_defaults()
    used = {name for formula in formulas for name in formula.names}
    own = {*study.parameters, *_defaults(study, of_data), *used}
    table, lists = _table_and_lists(
        study, flags, (own | {"box", *study.box_parameters}) - {*PARAMETERS}
    )
    if box := chosen_box(given_study, {*lists, *table}, used, flags):
        sides = box * (3 // len(box)) if names_in(box) else study.box
        study = study.model_copy(update={"box": sides})
    require_sweepable(study, lists | table, source.spacetime is None)
    used |= {*study.box_parameters}
    if study.law is None:
        law, of_law = _law(study, source, {*lists, *table, *of_data}, used)
        study, lists = (
            study.model_copy(update={"law": law}),
            lists | {k: [v] for k, v in of_law.items()},
        )
    allowed = _defaults(study, of_data)
    built_in = [*allowed, *["rho"] * ("w" in of_data)]
    columns = [name for name, column in table.items() if column and not isinstance(column[0], str)]
    # A file may declare a parameter that its formulas, or those that flags put in, do not use.
    declared = (
        name for name in (*study.parameters, *study.table) if name not in (*PARAMETERS, *flags)
    )
    allowed = dict.fromkeys([*declared, *sorted(used)]) | allowed
    for name in (*lists, *columns):
        _require_parameter(
            name, allowed, study, displaced=name in lists and name not in flags, flags=flags
        )
    given = {name: table.get(name) or lists[name] for name in (*lists, *columns) if name in allowed}
    review_names(study, formulas, given, built_in)
    is_random = any(formula.calls & {*RANDOM} for formula in formulas)
    if is_random or "noise" in (*lists, *table) or allowed["noise"]:
        allowed["seed"] = [0.0]
    elif "seed" in (*lists, *table) and "seed" not in used:
        raise InputError("seed is the seed of the noise, so it needs --noise. See --sobol-seed.")
    order = [name for name in (*PARAMETERS, *lists, *allowed) if name in allowed]
    chosen = {name: lists.get(name, allowed[name]) for name in order}
    parameters = {name: values for name, values in chosen.items() if values and name not in table}
    paired = [
        k for k, v in of_data.items() if k != "slice" and len(v) > 1 and k not in (*lists, *table)
    ]
    if paired:
        table, parameters = _paired_with_slices(table, parameters, paired)
    for name in {*parameters, *table, *RESULT_COLUMNS, "method"} & {*study.observe}:
        other = meaning(name, "result", "outcome") or "another column of members.csv"
        raise taken(name, "an observable of yours", other)
    consumed = {"members": None, "sobol": None, "sobol_seed": None}
    return study.model_copy(update=consumed | {"parameters": parameters, "table": table})


def warn_of_unused(study: Study, source: Source) -> None:
    """Name each parameter of a resolved study that nothing reads."""
    used = {name for formula in _formulas(study) for name in formula.names}
    numeric = (name for name, column in study.table.items() if not isinstance(column[0], str))
    known = {
        *used,
        *study.box_parameters,
        *PARAMETERS,
        *_defaults(study, source.parameter_defaults()),
    }
    for name in (name for name in (*study.parameters, *numeric) if name not in known):
        logging.getLogger("torch_offshell").warning("%s", unused(name))


def _settings(study: Study, source: Source) -> dict[str, Any]:
    """Return the data's settings where the study has none, and each name as it is registered."""
    settings: dict[str, Any] = {
        key: default
        if key in ("data", "n", "box", "extent") or getattr(study, key) is None
        else getattr(study, key)
        for key, default in source.setting_defaults().items()
    }
    has_scalar = settings["potential"] or {"phi", "phi_dot"} & {*study.initial}
    accuracy, _ = accuracy_and_chooser(study.accuracy, study.n == "auto", study.max_n, study.filter)
    return settings | {
        "accuracy": accuracy,
        "scheme": scheme_name(study.scheme, accuracy),
        "dt": study.dt or default_dt(study.t_end, accuracy),
        "method": [
            METHODS.spelling(name)
            for name in study.method
            or [usual_method(settings.get("space", "torus"), bool(study.log_metric))]
        ],
        "law": study.law and LAWS.spelling(study.law),
        "slicing": SLICINGS.find(settings["slicing"]) or settings["slicing"],
        "shift": settings["shift"]
        if FormulaShift.suits(settings["shift"])
        else SHIFTS.spelling(settings["shift"]),
        "scalars": settings.get("scalars") or study.scalars or (["phi"] if has_scalar else None),
    }


def _law(
    study: Study, source: Source, parameters: set[str], used: set[str]
) -> tuple[str, dict[str, float]]:
    """Return the law of a study that names none. A rate or a formula is one of `decay`."""
    if study.law_h or study.law_m or LAWS["decay"].defaults.keys() & (parameters | used):
        return "decay", {}
    switches = {name for kind in KINDS.values() for name in kind.parameters[:1]}
    has_matter = study.scalars or implied_parameters(study.initial) or switches & parameters
    is_exact = source.spacetime and source.spacetime.is_exact and not study.initial
    return default_law(bool(has_matter), bool(is_exact))


def _formulas(study: Study) -> list[Formula]:
    texts = {key: getattr(study, key) for key in ("potential", "law_h", "law_m", "until")}
    texts |= {} if study.slicing in SLICINGS else {"slicing": study.slicing}
    labelled = [
        *texts.items(),
        *study.observe.items(),
        *study.events.items(),
        *study.spectra.items(),
    ]
    of_shift = FormulaShift(str(study.shift)).formulas if FormulaShift.suits(study.shift) else []
    others = [Formula(k, text) for k, text in labelled if text is not None]
    return others + of_shift + parse_all(study.initial)


def _defaults(study: Study, of_data: Lists) -> Defaults:
    """Return the parameters of the matter, the data, the law and the gauge. None means absent."""
    gauges = (SLICINGS.get(study.slicing or ""), SHIFTS.get(study.shift or ""))
    single = {name: value for gauge in gauges if gauge for name, value in gauge.parameters.items()}
    switches = (kind.parameters[0] for kind in KINDS.values() if kind.parameters)
    of_matter = dict.fromkeys(switches) | implied_parameters(study.initial)
    given = {
        "noise": None,
        "seed": None,
        **of_matter,
        **LAWS[study.law or "decay"].defaults,
        **single,
    }
    return {name: None if value is None else [value] for name, value in given.items()} | of_data


def _require_parameter(
    name: str, allowed: Defaults, study: Study, displaced: bool, flags: Collection[str]
) -> None:
    if name in (*RESULT_COLUMNS, "method"):
        raise taken(name, "a parameter", "a column of members.csv")
    if name in allowed or (displaced and {"data", "law", "slicing", "shift"} & {*flags}):
        return
    known = [key for key in allowed if key in (*PARAMETERS, *study.parameters)]
    if name not in PARAMETERS:
        raise unknown("parameter", name, known)
    raise InputError(
        f"{name} is not a parameter of the data {study.data}, of the law {study.law}, of the gauge "
        f"or of a formula. Theirs are: {', '.join(known)}."
    )


def _paired_with_slices(table: Table, parameters: Lists, paired: list[str]) -> tuple[Table, Lists]:
    """Give each slice of a file its own values of the matter's parameters."""
    slices: Any = table.get("slice") or ([] if table else parameters["slice"])
    if not slices or not {*slices} <= {*range(len(parameters[paired[0]]))}:
        raise InputError(
            f"The file's slices differ in {paired[0]}. Give {paired[0]}, or list valid slices."
        )
    own: Table = {name: [parameters[name][int(index)] for index in slices] for name in paired}
    table = table | {"slice": slices} | own
    return table, {name: values for name, values in parameters.items() if name not in table}


def _table_and_lists(study: Study, flags: Collection[str], own: set[str]) -> tuple[Table, Lists]:
    if sum(map(bool, (study.table, study.members, study.sobol))) > 1:
        raise InputError("Give only one of a members file, a [table] and a Sobol sample.")
    if study.sobol_seed is not None and not study.sobol:
        raise InputError("sobol_seed needs --sobol.")
    lists = {name: values for name, values in study.parameters.items() if isinstance(values, list)}
    table = read_table(Path(study.members), sorted(own)) if study.members else study.table
    if study.sobol:
        ranges = {name: v for name, v in study.parameters.items() if isinstance(v, Interval)}
        table = sobol_table(ranges, study.sobol, study.sobol_seed or 0)
    for name in table:
        if name in flags and (name in lists or name == "method"):
            raise InputError(f"{name} is given both by a flag and as a column of the table.")
        if name in lists and "members" not in flags:
            raise InputError(f"{name} is given both as a setting and as a column of the table.")
    if "method" in table:
        table = table | {"method": [METHODS.spelling(name) for name in table["method"]]}
    return table, lists
