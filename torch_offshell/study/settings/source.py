"""Where a study's initial data comes from: a built-in spacetime or a file."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torch_offshell.errors import InputError, unknown
from torch_offshell.evolution.initial.inspection import periodicity_warnings
from torch_offshell.evolution.records import Indices
from torch_offshell.io.slices.account import Account, in_words
from torch_offshell.io.slices.contents import Request
from torch_offshell.io.slices.reading import read
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.space import Shape, Space, as_box, box_of
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.matter.matter import Matter
from torch_offshell.relativity.slices.origin import Origin
from torch_offshell.relativity.slices.slice import (
    Slice,
    checked_slice,
    origin_of,
    resampled,
    space_of,
    to_state,
)
from torch_offshell.spacetimes.family import Family, grid_shape, own_extent, placed
from torch_offshell.spacetimes.initial_data import adapted, first_state
from torch_offshell.spacetimes.spacetime import SPACETIMES
from torch_offshell.study.settings.members import Members
from torch_offshell.study.settings.model import Study
from torch_offshell.study.settings.recipe import matter_of


class Source:
    """A study's data and its defaults. A file is read once, when it is first needed."""

    def __init__(self, study: Study) -> None:
        self._study, self._name = study, SPACETIMES.find(study.data)
        self.spacetime = SPACETIMES[self._name] if self._name else None
        self.account: Account | None = None
        # Nothing that is decided here depends on the length of a side that sweeps.
        self._box = study.box and box_of(study.box, dict.fromkeys(study.box_parameters, (1,)))

    @cached_property
    def _file(self) -> Slice:
        study, path = self._study, Path(self._study.data)
        if not path.exists() and study.data == path.stem:
            raise unknown("data", study.data, SPACETIMES)
        matter = {"kappa": study.kappa} if study.kappa else {}
        settled = {*study.parameters, *study.table, *["potential"] * bool(study.potential)}
        box = None if self._box is None else as_box(self._box)
        slices = study.table.get("slice") or study.parameters.get("slice")
        members = slices if isinstance(slices, list) else ()
        request = Request(
            path, box, study.iteration, study.level, study.axes, matter, settled, members
        )
        data, self.account = read(request, "cpu")
        logging.getLogger("torch_offshell").info("%s", in_words(path, self.account))
        for warning in periodicity_warnings(data):
            logging.getLogger("torch_offshell").warning("%s", warning)
        return data

    @cached_property
    def _file_state(self) -> State:
        return to_state(self._file)

    def parameter_defaults(self) -> dict[str, list[float]]:
        """Return the data's parameters with the values that they take unless given.

        A file's matter may have a value for each of its slices.
        """
        if self.spacetime is None:
            own = {name: v.flatten().tolist() for name, v in self._file.matter.values.items()}
            return {"slice": np.arange(len(self._file), dtype=np.float64).tolist(), **own}
        noise = {"noise": self.spacetime.noise} if self.spacetime.noise else {}
        return {name: [value] for name, value in {**self.spacetime.parameters, **noise}.items()}

    def setting_defaults(self) -> dict[str, Any]:
        """Return the settings that the data brings, with the grid's shape already decided."""
        study, spacetime = self._study, self.spacetime
        for name in ("iteration", "level", "axes") if spacetime else ():
            if getattr(study, name) is not None:
                raise InputError(f"{name} applies only to files, such as the Einstein Toolkit's.")
        own: dict[str, Any]
        if spacetime is not None:
            extent = study.extent
            if extent is None and spacetime.extent:
                masses = study.table.get("mass") or study.parameters.get("mass", [1.0])
                extent = [
                    *own_extent(
                        spacetime,
                        cast(Any, masses if isinstance(masses, list) else [*vars(masses).values()]),
                    )
                ]
            space, direction = placed(
                spacetime, self._box, study.space, extent, study.stretch, study.direction
            )
            shape = grid_shape(spacetime, study.points, direction, space)
            own = {
                "data": self._name,
                "kappa": 1.0,
                "potential": spacetime.potential,
                "direction": direction,
            }
            is_exact = spacetime.is_exact and not study.initial
            origin = Origin(
                spacetime.slicings,
                spacetime.shifts,
                cast(Any, spacetime.fields) if is_exact else None,
            )
        else:
            matter, space = self._file.matter, space_of(self._file)
            asked = Space.of(
                space.box,
                study.space or space.kind,
                study.extent or space.extent,
                study.stretch if study.stretch is not None else space.stretch,
            )
            if asked != space:
                raise InputError(
                    f"{study.data} holds a {space.kind} of its own. Leave out space, "
                    "extent and stretch."
                )
            shape = grid_shape(
                SPACETIMES["flat"], study.points or self._file.n, study.direction, space
            )
            own = {"data": str(Path(study.data).resolve()), "kappa": matter.kappa}
            own |= {"potential": matter.potential, "scalars": list(matter.scalars) or None}
            origin = origin_of(self._file)
        origin = adapted(origin, study.initial, space, shape)
        own |= {
            "n": "auto" if study.n == "auto" else list(shape),
            "box": [*space.box],
            **space.settings(),
        }
        return own | {"slicing": origin.slicings[0], "shift": origin.shifts[0]}

    def own_shape(self) -> Shape | None:
        """Return a file's grid. Built-in data and formulas can be evaluated on any."""
        return None if self.spacetime else self._file.n

    def initial_state(
        self, study: Study, domain: Domain, values: Members, members: Indices
    ) -> State:
        """Return the fields of the members with these parameters, checked like a user's data."""
        matter, count = matter_of(study, values), len(members)
        if self.spacetime is not None:
            family = Family(self.spacetime, matter.values, study.direction)
            base = family.state(domain, torch.arange(count, device=domain.device), np.zeros(count))
        elif np.isin(values["slice"], np.arange(len(self._file))).all():
            chosen = self._file_state.packed[:, matter.values["slice"].long()]
            base = resampled(State(self._file_state.layout, chosen), domain.space, domain.shape)
        else:
            raise InputError(f"slice must be a whole number from 0 to {len(self._file) - 1}.")
        for field in set(base.layout.fields) - set(matter.slice_layout().fields):
            raise InputError(f"The data has the field {field.name}, which scalars leaves out.")
        state = first_state(
            base, domain, matter, study.formulas(study.initial), is_guess=bool(study.project)
        )
        try:
            checked_slice(state.to_arrays(), domain.space, matter)
        except InputError:
            _blame_a_member(state, domain.space, matter, members)
            raise
        return state


def _blame_a_member(state: State, space: Space, matter: Matter, members: Indices) -> None:
    """Check each by itself, so that the error has its number in the ensemble."""
    for place, member in enumerate(members):
        arrays = State(state.layout, state.packed[:, place : place + 1]).to_arrays()
        own = matter.with_values({name: v[place] for name, v in matter.values.items()})
        try:
            checked_slice(arrays, space, own)
        except InputError as error:
            raise InputError(f"The initial data of member {member} is unusable: {error}") from None
