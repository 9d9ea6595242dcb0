"""Reading a study file, and combining it with flags."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.files import FORMAT, PathLike, require_format
from torch_offshell.io.text import read_text
from torch_offshell.spacetimes.spacetime import SPACETIMES
from torch_offshell.study.bundled import bundled_studies
from torch_offshell.study.settings.boxes import with_range_as_parameter
from torch_offshell.study.settings.model import KEYS, LATER, Study, as_observables, validate
from torch_offshell.study.settings.naming import require_right_tables
from torch_offshell.study.settings.values import PARAMETERS, plain

_PATHS = ("members", "data", "out")
_TABLES = ("parameters", "initial", "observe", "events", "functions", "spectra")
"""Flags add to these, where they replace any other setting."""


def load(source: PathLike | None, overrides: Mapping[str, Any]) -> Study:
    """Combine a study file, or a bundled study's name, with settings that take precedence."""
    settings = {} if source is None else read_settings(_find(source))
    flags = {key: _plain_data(value) for key, value in overrides.items() if value is not None}
    tables = (each.get("parameters") for each in (settings, flags))
    declared = {name for table in tables if isinstance(table, dict) for name in table} & {
        *PARAMETERS
    }
    for name in {*_TABLES} & {*LATER} & flags.keys():
        if name in (settings.get("parameters") or ()) and not isinstance(flags[name], dict):
            flags["parameters"] = flags.get("parameters", {}) | {name: flags.pop(name)}
    settings, flags = (with_range_as_parameter(_normalised(each)) for each in (settings, flags))
    if settings.get("box") == "box" and "box" in flags:  # The flag replaces a sweep.
        settings["parameters"].pop("box", None)
    for name in flags.keys() & settings["parameters"].keys() - ({*KEYS} - {*LATER}) - {*_TABLES}:
        flags["parameters"][name] = flags.pop(name)
    if "members" in flags or "sobol" in flags:  # These replace the file's ensemble.
        settings = {k: v for k, v in settings.items() if k not in ("table", "members", "sobol")}
    settings = settings | flags | {key: settings[key] | flags[key] for key in _TABLES}
    require_right_tables(settings)
    return validate(settings, declared)


def given_names(overrides: Mapping[str, Any]) -> set[str]:
    """Return the names of the settings and parameters that some flags give.

    A parameter `box` is called `parameters.box`, to tell it from the setting.
    """
    given = {key for key, value in overrides.items() if value is not None}
    own = overrides.get("parameters") or ()
    return given | {"parameters.box" if name == "box" else name for name in own}


def _normalised(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give every table, with the built-in parameters moved out of theirs to the top level."""
    tables = {key: settings.get(key, {}) for key in _TABLES}
    tables |= {key: as_observables(tables[key]) for key in ("observe", "spectra")}
    for key, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{key} must be a table of names and values, but it is {table!r}.")
    own, settings = dict(tables["parameters"]), dict(settings)
    if "mass" in settings:  # It may stand with the other built-in parameters, but is not reserved.
        own["mass"] = settings.pop("mass")
    built_in = {name: own.pop(name) for name in PARAMETERS if name in own}
    for name in built_in.keys() & settings.keys():
        raise InputError(f"{name} is given twice: as a setting, and among the parameters.")
    return {**settings, **tables, **built_in, "parameters": own}


def _plain_data(value: Any) -> Any:
    """Turn paths, tuples and arrays, as Python callers pass them, into what TOML would give."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain_data(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _find(source: PathLike) -> Path:
    path, bundled = Path(source), bundled_studies()
    if not path.is_file() and str(source).lower() in bundled:
        return bundled[str(source).lower()]
    if path.is_dir():
        return path / "study.toml"
    if not path.exists() and str(source) == path.stem:
        raise unknown("study", str(source), bundled)
    return path


def read_settings(path: Path) -> dict[str, Any]:
    """Read a study file. Paths in it are relative to its folder."""
    text = read_text(path)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:  # A word processor's quotes, spaces and minus signs.
            content = tomllib.loads(re.sub("[“”„]", '"', re.sub("[‘’]", "'", plain(text))))
        except tomllib.TOMLDecodeError:
            raise InputError(f"{path} is not valid TOML: {error}.") from None
    if not content:
        raise InputError(f"{path} holds no settings.")
    require_format(content.get("format", FORMAT), path)
    settings = {key.replace("-", "_"): value for key, value in content.items()}
    if len(settings) < len(content):
        raise InputError(f"{path} has a setting twice, once with - and once with _.")
    for key in _PATHS:
        value = settings.get(key)
        if isinstance(value, str) and (key != "data" or not SPACETIMES.find(value)):
            beside = path.parent / Path(value).expanduser()
            settings[key] = str(beside) if key == "out" or beside.exists() else value
    functions = settings.get("functions")
    for name, given in functions.items() if isinstance(functions, dict) else ():
        own = {"file": given} if isinstance(given, str) else given
        if isinstance(own, dict) and isinstance(own.get("file"), str):
            settings["functions"][name] = own | {
                "file": str(path.parent / Path(own["file"]).expanduser())
            }
    return settings
