"""How our own slice files describe the box and the matter."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_offshell.io.files import FORMAT
from torch_offshell.names import meaning
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.domain.chebyshev import ChebyshevAxis
from torch_offshell.numerics.domain.space import Box, Space
from torch_offshell.relativity.matter.matter import Matter

RENAMED = "scalar_"
"""Stands before the name of a scalar field that a format needs for itself."""
_PARAMETER = "parameter_"
_PLAIN_PARAMETERS = ("Lambda", "w")


def scalar_names(scalars: Iterable[str]) -> list[str]:
    """Return the names of these scalar fields and of their rates."""
    return [name for scalar in scalars for name in (scalar, f"{scalar}_dot")]


def stored_name(name: str, layout: str, matter: Matter) -> str:
    """Return a field's name in a format: its own, unless that means something else there."""
    is_taken = meaning(name, layout) or describes_matter(name) or name.startswith(RENAMED)
    return RENAMED + name if is_taken and name in scalar_names(matter.scalars) else name


def description(
    space: Space, count: int, matter: Matter
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the attributes, and what is too long for one: the parameters, and `count` nodes."""
    attributes: dict[str, Any] = {
        "box": space.box,
        "format": FORMAT,
        "kappa": matter.kappa,
    } | space.settings()
    if matter.scalars:
        attributes["scalars"] = ",".join(matter.scalars)
    if matter.potential is not None:
        attributes["potential"] = matter.potential
    parameters = {
        name if name in _PLAIN_PARAMETERS else _PARAMETER + name: value.detach().cpu().numpy()
        for name, value in matter.own_values().items()
    }
    if space.extent:
        parameters["x"] = ChebyshevAxis(count, space, torch.device("cpu")).nodes.numpy()
    return attributes, parameters


@dataclass(frozen=True)
class Export:
    """A slice as plain arrays, on its way into a file."""

    arrays: dict[str, Array]
    space: Space
    matter: Matter
    ghosts: int | None

    @property
    def box(self) -> Box:
        """The periods."""
        return self.space.box

    def description(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return its `description`."""
        return description(self.space, self.arrays["alpha"].shape[-3], self.matter)

    def scalars(self, layout: str) -> dict[str, Array]:
        """Return the scalar fields and their rates, by the names that they have in a format."""
        return {
            stored_name(name, layout, self.matter): self.arrays[name]
            for name in scalar_names(self.matter.scalars)
        }

    def others(self) -> dict[str, Array]:
        """Return all but those."""
        return {k: v for k, v in self.arrays.items() if k not in scalar_names(self.matter.scalars)}

    def attributes(self) -> dict[str, Any]:
        """Return our whole description, to keep where another code's file has no place for it."""
        attributes, parameters = self.description()
        return attributes | parameters


def own_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return what `Export.attributes` wrote, or someone else by the same names."""
    names = (name for name in attributes if describes_matter(name) or name in ("box", "format"))
    return {name: np.asarray(attributes[name]) for name in names}


def describes_matter(name: str) -> bool:
    """Whether an entry of this name is one that `read_matter` reads."""
    known = ("kappa", "scalars", "potential", *_PLAIN_PARAMETERS)
    return name in known or name.startswith(_PARAMETER)


def read_matter(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Matter` that a file's entries give."""
    found: dict[str, Any] = {"parameters": {}}
    for name in filter(describes_matter, entries):
        values = np.asarray(entries[name]).ravel()
        if name in ("scalars", "potential"):
            text = ",".join(v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist())
            found[name] = [part.strip() for part in text.split(",")] if name == "scalars" else text
        elif name == "kappa":
            (found[name],) = values.astype(float).tolist()
        else:
            is_uniform = len(values) and (values == values[0]).all()
            found["parameters"][name.removeprefix(_PARAMETER)] = values[0] if is_uniform else values
    return found
