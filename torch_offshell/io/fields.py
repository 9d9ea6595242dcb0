"""Writing an ensemble's fields: `final.h5`, and snapshots with their XDMF."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import torch

from torch_offshell.evolution.control.mixed_grids import on_grid
from torch_offshell.evolution.members import Batch
from torch_offshell.io.files import replacing, write_text
from torch_offshell.io.slices.native import RENAMED, description, stored_name
from torch_offshell.io.xdmf import xdmf
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System


class Ensemble(NamedTuple):
    """All members' latest slices, and their `boxes`, (member, 3).

    `system_of` gives a batch's equations on the grid that the files are to have.
    """

    batches: Sequence[Batch]
    system_of: Callable[[Batch], System]
    boxes: Array

    @property
    def system(self) -> System:
        """Those of the first batch."""
        return self.system_of(self.batches[0])

    @property
    def size(self) -> int:
        """The number of members."""
        return sum(len(batch.indices) for batch in self.batches)

    def state(self, batch: Batch) -> State:
        """Return a batch's fields."""
        system = self.system_of(batch)
        return State(system.layout, on_grid(batch, system.domain.shape, system.chart))


def write_fields(path: Path, ensemble: Ensemble) -> None:
    """Write each member's latest slice as one slice file, a chunk at a time."""
    matter = ensemble.system.matter
    attributes, parameters = description(
        ensemble.system.domain.space, ensemble.system.domain.shape[0], matter
    )
    sweeps = bool(np.ptp(ensemble.boxes, axis=0).any())
    attributes |= {"box": ensemble.boxes} if sweeps else {}
    # Through a Python file, so that a full disk is an OSError and not HDF5's own failure.
    with (
        replacing(path) as partial,
        partial.open("w+b") as file,
        h5py.File(file, "w", track_order=sweeps) as output,
    ):
        output.attrs.update(attributes)  # With `track_order`, one may exceed 64 kB.
        output.update(parameters)
        for batch in ensemble.batches:
            arrays = {
                name: a.numpy()
                for name, a in ensemble.state(batch)
                .arranged(matter.slice_layout())
                .to_arrays()
                .items()
            }
            for name, array in (arrays | {"t": batch.members.t}).items():
                shape = ensemble.size, *array.shape[1:]
                dataset = output.require_dataset(
                    stored_name(name, "offshell", matter), shape, np.float64
                )
                for member, values in zip(batch.indices, array, strict=True):
                    dataset[member] = values


def write_snapshot(folder: Path, time: float, ensemble: Ensemble) -> None:
    """Write the slices at `time` as a slice file, with an XDMF file for viewers beside it."""
    folder.mkdir(exist_ok=True)
    path, system = folder / f"t_{time!r}.h5", ensemble.system
    write_fields(path, ensemble)
    layout, shown = system.matter.slice_layout(), {}
    names = [
        f"{field.name}_{suffix}" if suffix else field.name
        for field in layout.fields
        for suffix in field.suffixes
    ]
    names += ["H", "M_x", "M_y", "M_z"]
    for scalar in system.matter.scalars:
        if names.count(scalar) > 1:
            names[layout.span(scalar, scalar).start] = RENAMED + scalar
    with h5py.File(path, "r+", locking=False) as output:
        for batch in ensemble.batches:
            packed, system = ensemble.state(batch).packed, ensemble.system_of(batch)
            for place in np.flatnonzero(batch.members.t == time):
                member = int(batch.indices[place])
                selection = Selection(torch.tensor([member], device="cpu"), ensemble.size)
                stage = Stage(system, packed[:, place : place + 1], selection)
                scalars = torch.cat([stage.stored.arranged(layout).packed, stage.constraints])
                for name, scalar in zip(names, scalars[:, 0], strict=True):
                    output[f"view/{member}/{name}"] = scalar.numpy().T  # XDMF has x vary fastest.
                shown[member] = system.domain.coordinates
    write_text(path.with_suffix(".xdmf"), xdmf(path.name, time, shown, names))
