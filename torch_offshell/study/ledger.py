"""Everything that a run has computed so far."""

from dataclasses import dataclass, field

import numpy as np

from torch_offshell.evolution.batch import COLUMNS, Batch
from torch_offshell.numerics.device import Array


@dataclass
class Ledger:
    """The state of a run between legs. A checkpoint stores exactly this.

    Attributes:
        batches: Each chunk's latest batch, on the host.
        record: The norms, (report time, member, column), NaN where there are none.
        spectra: Those of each member's latest slice, (member, spectrum, shell).
        before_last: For each chunk that has reached the end, its batch before the last leg.
        images: Planes of H by (member, step).
    """

    batches: list[Batch]
    record: Array
    spectra: Array
    before_last: dict[int, Batch] = field(default_factory=dict)
    images: dict[tuple[int, int], Array] = field(default_factory=dict)

    @property
    def step(self) -> int:
        """The report time that every chunk has reached."""
        return min(batch.step for batch in self.batches)

    def extend(self, steps: int) -> None:
        """Make room for a later end.

        The last leg was cut short by the old end, so it is taken back and done again in full. That
        makes the result the same as if the later end had been asked for at first.
        """
        for chunk, batch in self.before_last.items():
            self.batches[chunk] = batch
            self.record[batch.step + 1 :, batch.members] = np.nan
            self.images = {
                (member, step): image
                for (member, step), image in self.images.items()
                if step <= batch.step or member not in batch.members
            }
        self.before_last = {}
        longer = empty_record(steps, self.record.shape[1])
        longer[: len(self.record)] = self.record
        self.record = longer


def empty_record(steps: int, members: int) -> Array:
    """Return a record with no rows yet."""
    return np.full((steps + 1, members, len(COLUMNS)), np.nan)
