"""Where a study's initial data comes from: a built-in spacetime or a file."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.errors import InputError, unknown
from torch_offshell.numerics.grid import Grid
from torch_offshell.numerics.spectra import resample
from torch_offshell.output.slice_files import read_slice
from torch_offshell.relativity.inspection import periodicity_warnings
from torch_offshell.relativity.slices import Origin, Slice, state_fields, to_state
from torch_offshell.spacetimes.catalogue import SPACETIMES, Family, grid_shape
from torch_offshell.spacetimes.noise import add_noise
from torch_offshell.spacetimes.paper import PAPER
from torch_offshell.study.members import Members
from torch_offshell.study.settings import Study


def as_tensors(values: Members, grid: Grid) -> dict[str, Tensor]:
    """Put some members' parameters on the grid's device."""
    return {name: torch.tensor(column, device=grid.device) for name, column in values.items()}


class Source:
    """A study's data and its defaults. A file is read once, when it is first needed."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.spacetime = SPACETIMES.get(study.data)

    @cached_property
    def _file(self) -> Slice:
        path = Path(self._study.data)
        if not path.exists() and self._study.data == path.stem:
            raise unknown("data", self._study.data, SPACETIMES)
        data = read_slice(path, iteration=self._study.iteration, device="cpu")
        for warning in periodicity_warnings(data):
            logging.getLogger("torch_offshell").warning("%s", warning)
        return data

    @cached_property
    def _file_state(self) -> Tensor:
        return to_state(self._file)

    def parameter_defaults(self) -> dict[str, list[float]]:
        """Return the data's parameters with the values that they take unless given."""
        if self.spacetime is None:
            return {"slice": np.arange(len(self._file), dtype=np.float64).tolist()}
        noise = {"noise": self.spacetime.noise} if self.spacetime.noise else {}
        return {name: [value] for name, value in {**self.spacetime.parameters, **noise}.items()}

    def setting_defaults(self) -> dict[str, object]:
        """Return the settings that the data brings, with the grid's shape already decided."""
        study, spacetime = self._study, self.spacetime
        if spacetime is not None and study.iteration is not None:
            raise InputError("iteration applies only to the Einstein Toolkit's files.")
        shape = grid_shape(spacetime or PAPER, study.n, study.direction)
        if spacetime is not None:
            data, box = study.data, [spacetime.box]
            origin = Origin(spacetime.slicings, spacetime.shifts, None)
        else:
            data, box = str(Path(study.data).resolve()), [*self._file.box]
            origin, shape = Origin.of(self._file), shape if study.n else self._file.n
        gauge = {"slicing": origin.slicings[0], "shift": origin.shifts[0]}
        return {"data": data, "n": list(shape), "box": box, **gauge}

    def initial_state(self, grid: Grid, values: Members, members: NDArray[np.int64]) -> Tensor:
        """Return (g, K, α, β) of the members with these parameters, checked like a user's data."""
        tensors = as_tensors(values, grid)
        count = len(members)
        if self.spacetime is not None:
            family = Family(self.spacetime, grid, tensors, self._study.direction)
            state = family.state(torch.arange(count, device=grid.device), np.zeros(count))
        elif np.isin(values["slice"], np.arange(len(self._file))).all():
            state = resample(self._file_state[:, tensors["slice"].long()], grid.shape)
        else:
            raise InputError(f"slice must be a whole number from 0 to {len(self._file) - 1}.")
        if "noise" in tensors:
            state = add_noise(state, tensors["noise"], tensors["seed"])
        for member, single in zip(members, state.split(1, dim=1), strict=True):
            try:
                Slice(**state_fields(single), box=grid.box)
            except InputError as error:
                raise InputError(
                    f"The initial data of member {member} is unusable: {error}"
                ) from None
        return state
