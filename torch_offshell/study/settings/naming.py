"""Names in a study that stand in the wrong table, that nothing uses, or that mean two things."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

from torch_offshell.errors import InputError
from torch_offshell.names import meaning, taken, warn_of_clash
from torch_offshell.numerics.formulas.formula import Formula
from torch_offshell.observables.clashes import HELPER, conditions_of, warn_of_clashes
from torch_offshell.spacetimes.formulas import warn_of_wave_number
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.values import PARAMETERS, parse_values

_MOVE = "Move it above the first [table]"
_LOGGER = logging.getLogger("torch_offshell")


def _is_setting(name: str) -> bool:
    return bool(meaning(name.replace("-", "_"), "setting", "parameter"))


def _is_field(name: str) -> bool:
    return name == "trace_K" or bool(meaning(name, "field", "matter"))


def _misplaced(name: str, table: str) -> str:
    return f"{name} is a setting, but it stands in [{table}], where it sets nothing. {_MOVE}."


def require_right_tables(settings: Mapping[str, Any]) -> None:
    """Refuse an entry that can mean nothing where it stands, and would elsewhere."""
    for name in filter(_is_field, settings):
        raise InputError(f"{name} is a field, not a setting. Put it in [initial].")
    for table in ("parameters", "initial", "observe"):
        for name, value in settings[table].items():
            if _is_setting(name) and not _suits(table, name, value, "sobol" in settings):
                raise InputError(_misplaced(name, table))


def _suits(table: str, name: str, value: object, sampled: bool) -> bool:
    if not name.isidentifier():
        return False
    if table != "parameters":
        return isinstance(value, str | int | float) and not isinstance(value, bool)
    try:
        parse_values(name, value, sampled)
    except InputError:
        return False
    return True


def review_names(
    study: Study,
    formulas: list[Formula],
    parameters: Mapping[str, Any],
    built_in: Collection[str],
) -> None:
    """Warn of each name that may not do what its user thinks.

    `parameters` has the values of all that are given, and `built_in` names those that the data,
    the matter, the law or the gauge reads.
    """
    used = {name for formula in formulas for name in formula.names}
    fields = [name for scalar in study.scalars or () for name in (scalar, f"{scalar}_dot")]
    for name in study.initial:
        if _is_setting(name) and name not in (*used, *fields):
            raise InputError(_misplaced(name, "initial"))
    for name, text in study.observe.items():
        words = Formula(name, text).names
        if _is_setting(name) and not any(
            meaning(w) or w in (*fields, *parameters, *study.observe) for w in words
        ):
            if words:
                raise InputError(_misplaced(name, "observe"))
            _LOGGER.warning("%s", _misplaced(name, "observe"))
    for name in parameters:
        if name in built_in:
            _review_built_in(study, formulas, name, parameters[name], built_in)
    helpers = (name for name in study.initial if not _is_field(name))
    own = dict.fromkeys(helpers, HELPER) | dict.fromkeys(parameters, "a parameter")
    own |= dict.fromkeys(fields, "a scalar field")
    own |= {
        name: str(meaning(name))
        for name in ("rho", "vx", "vy", "vz")
        if "w" in built_in and "rho" in study.initial
    }
    others = conditions_of(study.events, study.until) | {"law_h": study.law_h, "law_m": study.law_m}
    warn_of_clashes(
        own, study.observe, others | {f.label: f.text for f in formulas if f.label == "slicing"}
    )
    warn_of_wave_number(study.initial, parameters)
    if "trace_K" in study.initial and "trace_K" in (*fields, *parameters):
        outcome = "[initial] sets only a field of that name. Give yours another name."
        warn_of_clash("trace_K", own["trace_K"], "the trace of K_ab", outcome)


def unused(name: str) -> str:
    """Return the warning about a parameter that nothing uses."""
    if _is_setting(name):
        return _misplaced(name, "parameters")
    hint = " To set the field of that name, put it in [initial]." * _is_field(name)
    return f"Nothing uses the parameter {name}, so it changes no result.{hint}"


def _review_built_in(
    study: Study, formulas: list[Formula], name: str, values: Any, built_in: Collection[str]
) -> None:
    """One that is declared as the user's own may have been meant as nothing else."""
    users = [f.label for f in formulas if name in f.names and not f.label.startswith("law_")]
    is_suspect = name in study.declared or (name == "Lambda" and "potential" in users)
    if not (users and is_suspect and name in PARAMETERS and name != "seed"):
        return
    own = f"your parameter in {users[0]}"
    if name == "w" and "rho" not in (*study.initial, *built_in) and any(values):
        raise taken(name, own)
    remedy = (
        f"If that is meant, {_MOVE.lower()}. If not"
        if name in study.declared
        else "If that is not meant"
    )
    warn_of_clash(
        name,
        own,
        meaning(name, "parameter"),
        f"It acts as both. {remedy}, give yours another name.",
    )
