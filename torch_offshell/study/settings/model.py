"""A study's settings: what each may be, and how they are written back."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar, cast

import pydantic
import tomli_w
from pydantic import BeforeValidator, Field

from torch_offshell.errors import InputError, unknown
from torch_offshell.io.files import FORMAT
from torch_offshell.names import TABLE
from torch_offshell.numerics.domain.space import SPHERICAL, Space, box_of, names_in
from torch_offshell.numerics.formulas.tabulated import with_tables
from torch_offshell.study.settings.functions import tabulated
from torch_offshell.study.settings.values import (
    MAX_MEMBERS,
    PARAMETERS,
    Interval,
    parse_values,
    plain,
)

Text = TypeVar("Text", bound=str | None)
MAX_AXIS_POINTS = 65_536

_LAUNCH = ("out", "workers", "scheduler", "max_wall_time")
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
    return ("off", "on")[value] if isinstance(value, bool) else _lower(value)


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _seconds(value: object) -> object:
    """Read 90m, 12h or 2d, or a time as SLURM writes it: M:S, H:M:S or D-H:M:S."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if match := re.fullmatch(r"(\d+\.?\d*) *([smhd])", text):
        return float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    if re.fullmatch(r"((\d+-)?\d+:)?\d+:\d+", text):
        parts = reversed(re.split("[-:]", text))
        return sum(
            int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False)
        )
    return value


def _formula(value: object) -> object:
    """A bare number is a formula too."""
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _joined(value: object) -> object:
    return ", ".join(map(str, value)) if isinstance(value, list) else value


def as_observables(value: object) -> Any:
    """Read a list of built-in observables' names as a table of formulas."""
    names = _as_list(value) if isinstance(value, str | list) else None
    return {str(name): name for name in names} if isinstance(names, list) else value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_no_boolean)]
Listed = BeforeValidator(_as_list)
Points = Annotated[Count, Field(gt=0, le=MAX_AXIS_POINTS)]
Auto = Annotated[Literal["auto"], BeforeValidator(_lower)]
Formula = Annotated[str, BeforeValidator(_formula)]


def _side(value: Any, as_number: Callable[[Any], Any]) -> Any:
    is_name = (
        isinstance(value, str) and value.isidentifier() and value.lower() not in ("inf", "nan")
    )
    return value if is_name else as_number(value)


Side = Annotated[Positive, pydantic.WrapValidator(_side), pydantic.PlainSerializer(lambda x: x)]
"""A length, or the name of the parameter that gives it."""


class Study(pydantic.BaseModel):
    """Every setting. None stands for the data's own, until `resolve` fills it in.

    docs/studies.md describes each. In a file, the built-in `parameters` stand at the top level.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    format: Annotated[int, BeforeValidator(lambda _: FORMAT)] = FORMAT
    data: str = "paper"
    direction: Annotated[str, BeforeValidator(_lower)] | None = None
    iteration: Count | None = None
    level: Count | None = None
    axes: Annotated[str, BeforeValidator(_lower)] | None = None
    method: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    law: str | None = None
    law_h: Formula | None = None
    law_m: Formula | None = None
    kappa: Positive | None = None
    potential: Formula | None = None
    scalars: Annotated[list[str], Listed] | None = None
    slicing: Formula | None = None
    shift: Annotated[str, BeforeValidator(_joined)] | None = None
    n: Annotated[list[Points], Listed] | Auto | None = None
    max_n: Points | None = None
    box: Annotated[list[Side], Listed] | None = None
    space: Annotated[str, BeforeValidator(_lower)] | None = None
    extent: Annotated[list[Number], Listed] | None = None
    stretch: NonNegative | None = None
    scheme: str | None = None
    accuracy: Annotated[Positive, Field(lt=1)] | None = None
    dt: Positive | None = None
    substeps: Annotated[Count, Field(gt=0, le=1000)] | None = None
    t_end: NonNegative = 12.0
    until: str | None = None
    filter: Count = 2
    project: bool | Annotated[Literal["matter"], BeforeValidator(_lower)] = False
    remove_momentum: bool | None = None
    log_metric: bool | None = None
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-6
    max_iterations: Annotated[Count, Field(gt=0)] = 300
    preconditioner: Annotated[Literal["fourier", "diagonal"], BeforeValidator(_lower)] = "fourier"
    correction: Annotated[Literal["every-mode", "mean"], BeforeValidator(_lower)] = "every-mode"
    show: str | None = None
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
    max_wall_time: Annotated[Positive, BeforeValidator(_seconds)] | None = None
    parameters: dict[str, list[float] | pydantic.InstanceOf[Interval]] = {}
    initial: dict[str, Formula] = {}
    observe: dict[str, Formula] = {}
    spectra: dict[str, Formula] = {}
    events: dict[str, Formula] = {}
    functions: dict[str, dict[str, list[float]]] = {}
    search: dict[Literal["over", "outcome", "width"], str | Positive] = {}
    table: dict[str, list[Number] | list[pydantic.StrictStr]] = {}

    _declared: frozenset[str] = pydantic.PrivateAttr(frozenset())

    @property
    def declared(self) -> frozenset[str]:
        """The built-in parameters that stood in [parameters], as the user's own do."""
        return self._declared

    @property
    def points(self) -> list[int] | None:
        """`n`, if it is given in numbers."""
        return self.n if isinstance(self.n, list) else None

    @property
    def box_parameters(self) -> list[str]:
        """The parameters that give sides of the box."""
        return names_in(self.box)

    @property
    def is_spherical(self) -> bool:
        """Whether a resolved study's space is a shell or a ball."""
        return self.space in SPHERICAL

    def where(self, values: Mapping[str, Any]) -> Space:
        """Return a resolved study's space, for the first member of those with these parameters."""
        return Space.of(box_of(self.box, values), self.space, self.extent, self.stretch)

    def formula(self, text: Text) -> Text:
        """Return a formula, if there is one, with the tables that it calls."""
        return text if text is None else cast(Text, with_tables(text, self.functions))

    def formulas(self, texts: Mapping[str, str]) -> dict[str, str]:
        """Return the same of some formulas."""
        return {name: self.formula(text) for name, text in texts.items()}

    def stored(self) -> dict[str, Any]:
        """Return the content of `study.toml` for a resolved study."""
        own = {name: values for name, values in self.parameters.items() if name not in PARAMETERS}
        tables = {"parameters": own, "initial": self.initial, "observe": self.observe}
        tables |= {
            key: getattr(self, key) for key in ("spectra", "events", "search", "functions", "table")
        }
        settings = self.model_dump(exclude_none=True, exclude={*tables, *_LAUNCH})
        settings |= {name: values for name, values in self.parameters.items() if name not in own}
        return settings | {name: table for name, table in tables.items() if table}

    def to_toml(self) -> str:
        """Return the text of `study.toml` for a resolved study."""
        return tomli_w.dumps(self.stored())


KEYS = [*Study.model_fields, *PARAMETERS]
LATER = (
    "remove_momentum",
    "space",
    "extent",
    "stretch",
    "log_metric",
    "spectra",
    "events",
    "functions",
    "search",
)
"""Settings that came after users could name parameters, to which they therefore yield."""
TABLE["setting"] |= dict.fromkeys(Study.model_fields, "a setting")


def validate(settings: Mapping[str, Any], declared: Iterable[str] = ()) -> Study:
    """Check flat settings, as a file holds them."""
    for key in settings:
        if key not in KEYS:
            raise unknown("setting", key, KEYS)
    fields = {key: value for key, value in settings.items() if key not in PARAMETERS}
    given = {name: settings[name] for name in PARAMETERS if name in settings}
    fields["parameters"] = {
        name: parse_values(name, values, sampled="sobol" in settings)
        for name, values in (given | settings.get("parameters", {})).items()
    }
    if fields.get("format") == 1:  # A stored study goes on with the equations that it began with.
        fields.setdefault("correction", "mean")
    if isinstance(functions := fields.get("functions"), dict):
        fields["functions"] = {name: tabulated(name, given) for name, given in functions.items()}
    if fields.get("initial"):
        fields.setdefault("data", "flat")
    if fields.get("snapshots", []) != []:
        fields["snapshots"] = parse_values("snapshots", fields["snapshots"])
    try:
        study = Study(**fields)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        fault = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
        place = ".".join(map(str, first["loc"][: 1 + (first["loc"][0] in ("initial", "observe"))]))
        raise InputError(f"{place} {fault}, but it is {first['input']!r}.") from None
    study._declared = frozenset(declared)
    return study
