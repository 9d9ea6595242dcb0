"""What Carpet's and CarpetX's output share: the parameter file, and the matter's names."""

import re
from collections.abc import Iterable

from torch_offshell.io.slices.names import is_unmodelled, meanings, own_key
from torch_offshell.io.slices.native import RENAMED

_LINE = re.compile(r'^\s*(\w+::\w+)\s*=\s*"?([^"\n]*)"?\s*$', re.MULTILINE)
OWN_THORN = "OFFSHELL"
"""Under this name we write scalar fields, for which the Einstein Toolkit has no standard thorn."""


def parameters_in(text: str) -> dict[str, str]:
    """Return a parameter file's values, by their names in lower case."""
    return {name.lower(): value.strip() for name, value in _LINE.findall(text)}


def our_name(thorn: str, variable: str) -> str | None:
    """Return what a variable is to us, or None if it is nothing that matters."""
    base = thorn.lower().removesuffix("x")
    if thorn == OWN_THORN:
        return own_key(variable.removeprefix(RENAMED))
    if base == "hydrobase" and variable == "rho":
        return "rho0"
    if base in ("admbase", "hydrobase"):
        return next(iter(meanings([variable])), None)
    return variable if is_unmodelled(variable) and base in ("tmunubase", "scalarbase") else None


def missing_matter(parameters: dict[str, str], names: Iterable[str]) -> list[str]:
    """Say so if the run had a fluid that its output leaves out."""
    keys = ("hydrobase::evolution_method", "hydrobasex::evolution_method")
    evolved = any(parameters.get(key, "none").lower() != "none" for key in keys)
    lacking = evolved and "rho0" not in names
    return ["It is vacuum, although the run evolved a fluid: output HydroBase::rho."] * lacking
