"""Everything that a run has computed so far."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from torch_offshell.evolution.members import Batch
from torch_offshell.evolution.records import Table
from torch_offshell.io.pictures import Pictures
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.layout import Layout, State


@dataclass
class RunState:
    """The state of a run between legs. A checkpoint stores exactly this.

    Attributes:
        layout: The fields of each batch's state.
        batches: Each chunk's latest batch, on the host.
        norms: Each column as (member, report time), NaN where there is no row.
        spectra: Those of each member's latest slice, (member, shell).
        before_last: For each chunk that has reached the end, its batch before the last leg.
        images: Planes of some members' fields.
        compiles: Whether all has been compiled at once so far, if that is known.
    """

    layout: Layout
    batches: list[Batch]
    norms: Table = field(default_factory=dict)
    spectra: Table = field(default_factory=dict)
    before_last: dict[int, Batch] = field(default_factory=dict)
    images: Pictures = field(default_factory=dict)
    compiles: bool | None = None

    @property
    def step(self) -> int:
        """The report time that every chunk has reached."""
        return min(batch.step for batch in self.batches)

    def conform(self, layout: Layout, columns: Iterable[str], times: int) -> None:
        """Take on these fields, columns and this many report times. What is new starts empty."""

        def arranged(batch: Batch) -> Batch:
            return replace(batch, state=State(self.layout, batch.state).arranged(layout).packed)

        self.batches = [arranged(batch) for batch in self.batches]
        self.before_last = {chunk: arranged(batch) for chunk, batch in self.before_last.items()}
        self.layout = layout
        self.norms = {name: self._widened(self.norms.get(name), times) for name in columns}

    def _widened(self, old: Array | None, width: int) -> Array:
        new = np.full((sum(len(b.indices) for b in self.batches), width), np.nan)
        if old is not None:
            new[:, : old.shape[1]] = old
        return new

    def split(self, chunk: int, size: int) -> list[int]:
        """Cut a chunk into chunks of at most this size, and return their numbers."""
        whole, earlier = self.batches[chunk], self.before_last.get(chunk)
        parts = [slice(start, start + size) for start in range(0, len(whole.indices), size)]
        numbers = [chunk, *range(len(self.batches), len(self.batches) + len(parts) - 1)]
        self.batches += [whole] * (len(parts) - 1)
        for number, places in zip(numbers, parts, strict=True) if len(parts) > 1 else ():
            self.batches[number] = whole.part(places)
            if earlier:
                self.before_last[number] = earlier.part(places)
        return numbers

    def halve(self, chunk: int) -> list[int]:
        """Split a chunk in two, unless it has only one member."""
        return self.split(chunk, -(-len(self.batches[chunk].indices) // 2))

    def add_spectra(self, batch: Batch, spectra: Table) -> None:
        """Replace the spectra of a batch's members."""
        for name, rows in spectra.items():
            if name not in self.spectra or self.spectra[name].shape[1] < rows.shape[1]:
                self.spectra[name] = self._widened(self.spectra.get(name), rows.shape[1])
            self.spectra[name][batch.indices] = np.nan
            self.spectra[name][batch.indices, : rows.shape[1]] = rows

    def take_back_last_leg(self) -> None:
        """Prepare for a later end.

        The last leg was cut short by the old end, so it is taken back and done again in full. That
        makes the result the same as if the later end had been asked for at first.
        """
        for chunk, batch in self.before_last.items():
            self.batches[chunk] = batch
            for column in self.norms.values():
                column[batch.indices, batch.step + 1 :] = np.nan
            self.images = {
                (member, step): image
                for (member, step), image in self.images.items()
                if step <= batch.step or member not in batch.indices
            }
        self.before_last = {}
