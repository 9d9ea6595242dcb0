"""A study's settings: read from a file and from flags, checked, and written back."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import tomli_w
from pydantic import BeforeValidator, Field

from torch_offshell.errors import InputError, unknown
from torch_offshell.output.files import FORMAT, PathLike, require_format
from torch_offshell.output.text import read_text
from torch_offshell.study.values import MAX_MEMBERS, PARAMETERS, Interval, parse_values, plain

BUNDLED = Path(__file__).with_name("bundled")
MAX_AXIS_POINTS = 65_536

_PATHS = ("members", "data", "out")
_LAUNCH = ("out", "workers", "scheduler")
"""Settings that say where a study runs, and so are not stored with it."""


def _as_list(value: object) -> object:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return value if isinstance(value, list) else [value]


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return plain(value) if isinstance(value, str) else value


def _switch(value: object) -> object:
    return ("off", "on")[value] if isinstance(value, bool) else value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_no_boolean)]
Listed = BeforeValidator(_as_list)


class Study(pydantic.BaseModel):
    """Every setting. None stands for the data's own, until `resolve` fills it in.

    docs/studies.md describes each. In a file, the entries of `parameters` stand at the top level.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    format: int = FORMAT
    data: str = "paper"
    direction: str | None = None
    iteration: Count | None = None
    method: Annotated[list[str], Listed, Field(min_length=1)] = ["discrete"]
    law: str = "decay"
    slicing: str | None = None
    shift: str | None = None
    n: Annotated[list[Annotated[Count, Field(gt=0, le=MAX_AXIS_POINTS)]], Listed] | None = None
    box: Annotated[list[Positive], Listed] | None = None
    dt: Positive = 0.04
    t_end: NonNegative = 12.0
    filter: Count = 2
    project: bool = False
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-6
    max_iterations: Annotated[Count, Field(gt=0)] = 300
    preconditioner: Literal["fourier", "diagonal"] = "fourier"
    snapshots: list[NonNegative] = []
    checkpoint_every: NonNegative = 120.0
    tensorboard_members: Count = 48
    device: str = "auto"
    compile: Annotated[Literal["auto", "on", "off"], BeforeValidator(_switch)] = "auto"
    members: str | None = None
    sobol: Annotated[Count, Field(gt=0, le=MAX_MEMBERS)] | None = None
    sobol_seed: Count | None = None
    out: str | None = None
    workers: Annotated[Count, Field(gt=0, le=1024)] | None = None
    scheduler: str | None = None
    parameters: dict[str, list[float] | pydantic.InstanceOf[Interval]] = {}
    table: dict[str, list[Number] | list[pydantic.StrictStr]] = {}

    def stored(self) -> dict[str, Any]:
        """Return the content of `study.toml` for a resolved study."""
        settings = self.model_dump(exclude_none=True, exclude={"parameters", "table", *_LAUNCH})
        return settings | self.parameters | ({"table": self.table} if self.table else {})

    def to_toml(self) -> str:
        """Return the text of `study.toml` for a resolved study."""
        return tomli_w.dumps(self.stored())


KEYS = [*(key for key in Study.model_fields if key != "parameters"), *PARAMETERS]


def load(source: PathLike | None, overrides: Mapping[str, Any]) -> Study:
    """Combine a study file, or a bundled study's name, with settings that take precedence."""
    flags = {key: _plain_data(value) for key, value in overrides.items() if value is not None}
    settings = {} if source is None else read_settings(_find(source))
    if "members" in flags or "sobol" in flags:  # These replace the file's ensemble.
        settings = {k: v for k, v in settings.items() if k not in ("table", "members", "sobol")}
    return validate(settings | flags)


def _plain_data(value: Any) -> Any:
    """Turn paths, tuples and arrays, as Python callers pass them, into what TOML would give."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [_plain_data(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _find(source: PathLike) -> Path:
    path, bundled = Path(source), {file.stem: file for file in sorted(BUNDLED.glob("*.toml"))}
    if not path.is_file() and str(source) in bundled:
        return bundled[str(source)]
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
        if isinstance(value, str) and (key != "data" or not (BUNDLED / f"{value}.toml").exists()):
            beside = path.parent / Path(value).expanduser()
            settings[key] = str(beside) if key == "out" or beside.exists() else value
    return settings


def validate(settings: Mapping[str, Any]) -> Study:
    """Check flat settings, as a file holds them."""
    for key in settings:
        if key not in KEYS:
            raise unknown("setting", key, KEYS)
    fields = {key: value for key, value in settings.items() if key not in PARAMETERS}
    fields["parameters"] = {
        name: parse_values(name, settings[name], sampled="sobol" in settings)
        for name in PARAMETERS
        if name in settings
    }
    if fields.get("snapshots", []) != []:
        fields["snapshots"] = parse_values("snapshots", fields["snapshots"])
    try:
        return Study(**fields)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        fault = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
        raise InputError(f"{first['loc'][0]} {fault}, but it is {first['input']!r}.") from None
