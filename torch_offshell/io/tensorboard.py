"""TensorBoard's event files.

Events are appended directly, with no writer thread or open file for each member. A point's step is
its physical time in a fixed small unit, and its wall time is the start plus the physical time.
"""

import io
import math
import shutil
import struct
import time
import warnings
from collections.abc import Callable, Iterable, Iterator

import google_crc32c
import numpy as np
from matplotlib.image import imsave
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from torch_offshell.io.results import OUTCOMES, Array, Run, by_method, describe, observables

_LOGARITHMIC = {
    "l2_h": "constraints/log10_l2_h",
    "l2_m": "constraints/log10_l2_m",
    "error": "constraints/log10_error",
    "relative_h": "constraints/log10_relative_h",
    "relative_m": "constraints/log10_relative_m",
    "inside_h": "resolution/log10_inside_h",
    "inside_m": "resolution/log10_inside_m",
    "outside_h": "resolution/log10_outside_h",
    "outside_m": "resolution/log10_outside_m",
    "residual": "solver/log10_residual",
    "obstruction": "solver/log10_obstruction",
}
_LONGEST_NAME = 120
_ZERO = 1e-30
"""What an exact zero is drawn as."""

_ENVELOPES: dict[str, Callable[..., Array]] = {
    "least": np.nanmin,
    "median": np.nanmedian,
    "greatest": np.nanmax,
}


def spread(count: int, most: int) -> list[int]:
    """Pick up to `most` members: the first, the last, and the rest at random but always alike.

    An even stride would alias with the product of the parameters.
    """
    shuffled = np.random.RandomState(0).permutation(count).tolist()
    return sorted(list(dict.fromkeys([0, count - 1, *shuffled]))[:most])


class Boards:
    """Starts a run's event files afresh, and appends to them."""

    def __init__(self, run: Run, most_members: int) -> None:
        self._run, self._folder = run, run.path / "tensorboard"
        decades = math.ceil(-math.log10(run.settings["dt"]))
        # Thousandths, unless they are too coarse for dt, or would overflow a step's 63 bits.
        self._steps_per_time = 10.0 ** (max(3, decades) if decades > -6 else decades + 3)
        self._start = time.time()
        count = len(run.l2_h)
        self._names = {
            member: f"{member:0{len(str(count - 1))}d}_{describe(run, member, '_')}"[:_LONGEST_NAME]
            for member in spread(count, most_members)
        }
        self._empty_earlier_files()

    def _empty_earlier_files(self) -> None:
        """Delete none that is continued: TensorBoard's Python loader would wait on it for ever."""
        for folder in self._folder.glob("*/"):
            if folder.name in self._names.values() or folder.name.startswith("ensemble_"):
                for file in folder.glob("events.*"):
                    file.write_bytes(b"")
            else:
                shutil.rmtree(folder, ignore_errors=True)

    def add_members(self, members: Iterable[int], steps: slice) -> None:
        """Append the curves of those members that are shown."""
        for member in self._names.keys() & members:
            values = {name: column[member, steps] for name, column in self._run.norms.items()}
            self._append(self._names[member], self._scalars(values, steps))

    def add_envelopes(self, steps: slice) -> None:
        """Append each method's least, median and greatest, once all members have passed `steps`."""
        for method, members in by_method(self._run).items():
            if len(members) == 1 and members[0] in self._names:
                continue
            columns = {name: column[members, steps] for name, column in self._run.norms.items()}
            for envelope, reduce in _ENVELOPES.items():
                with warnings.catch_warnings(
                    action="ignore", category=RuntimeWarning
                ):  # All ended.
                    values = {name: reduce(column, axis=0) for name, column in columns.items()}
                self._append(f"ensemble_{method}_{envelope}", self._scalars(values, steps))

    def add_image(self, member: int, step: int, plane: Array) -> None:
        """Append a picture of H on a plane: blue below zero and red above, on its own scale."""
        if member not in self._names:
            return
        zoomed = np.kron(plane.T, np.ones([max(192 // n, 1) for n in plane.T.shape]))
        limit, png = np.abs(plane).max() or 1.0, io.BytesIO()
        imsave(png, zoomed, vmin=-limit, vmax=limit, cmap="RdBu_r", format="png", origin="lower")
        height, width = zoomed.shape
        image = Summary.Image(height=height, width=width, encoded_image_string=png.getvalue())
        summary = Summary(value=[Summary.Value(tag="slices/H", image=image)])
        self._append(self._names[member], [self._event(self._run.t[step], summary)])

    def add_outcomes(self) -> None:
        """Fill the HParams view with the shown members' parameters and outcomes."""
        columns = self._run.members
        for member, name in self._names.items():
            row = {key: column[member : member + 1].tolist()[0] for key, column in columns.items()}
            parameters = {key: row[key] for key in ("method", *self._run.parameters, "status")}
            values = [
                Summary.Value(tag=f"outcome/{key}", simple_value=row[key])
                for key in ("t_final", *OUTCOMES, *observables(self._run))
                if isinstance(row[key], float) and math.isfinite(row[key])
            ]
            # TensorBoard merges trials of one name, also across studies.
            trial = f"{self._run.path.resolve().name} {member}"
            summaries = hparams_pb(parameters, trial, self._start), Summary(value=values)
            self._append(name, (self._event(row["t_final"], summary) for summary in summaries))

    def _scalars(self, columns: dict[str, Array], steps: slice) -> Iterator[Event]:
        tagged = {"solver/iterations": columns["iterations"]} | {
            tag: np.log10(np.maximum(columns[name], _ZERO))
            for name, tag in _LOGARITHMIC.items()
            if name in columns
        }
        plain = (name for name in observables(self._run) if name not in _LOGARITHMIC)
        tagged |= {f"observables/{name}": columns[name] for name in plain}
        rows = np.stack([self._run.t[steps], *tagged.values()], axis=1)
        for t, *row in rows[~np.isnan(columns["l2_h"])].tolist():
            values = [
                Summary.Value(tag=tag, simple_value=v) for tag, v in zip(tagged, row, strict=True)
            ]
            yield self._event(t, Summary(value=values))

    def _event(self, t: float, summary: Summary) -> Event:
        step = math.ceil(t * self._steps_per_time - 1e-6)
        return Event(wall_time=self._start + t, step=step, summary=summary)

    def _append(self, name: str, events: Iterable[Event]) -> None:
        path = self._folder / name / f"events.out.tfevents.{self._start:.6f}.offshell"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            if file.tell() == 0:
                first = Event(wall_time=self._start, file_version="brain.Event:2")
                # This makes a TensorBoard that is running drop what it had from earlier files.
                restart = SessionLog(status=SessionLog.START)
                again = Event(wall_time=self._start, step=0, session_log=restart)
                file.writelines([_record(first), _record(again)])
            file.writelines(map(_record, events))


def _record(event: Event) -> bytes:
    """Frame an event as a TFRecord.

    TensorBoard's own `RecordWriter` takes its checksums in pure Python, twenty times as slowly.
    """

    def checked(data: bytes) -> bytes:
        crc = google_crc32c.value(data)
        return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)

    payload = event.SerializeToString()
    return checked(struct.pack("<Q", len(payload))) + checked(payload)
