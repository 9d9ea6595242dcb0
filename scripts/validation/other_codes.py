"""Our files in other codes' own readers, and theirs in ours. Needs the extra `validate`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torch_offshell as offshell

from .common import expect, header, row
from .sweeps import random_slice


def other_codes() -> Iterator[str]:
    """Exchange a slice with kuibit and with aurel. A few seconds."""
    data = random_slice(0, 0.01, 0.1, 8).resample((8, 9, 10))
    yield header("Written by", "Read by", "Largest difference")
    for writer, reader, exchange in (
        ("us, as a folder", "kuibit", lambda folder: _to_kuibit(data, folder / "out")),
        ("us, as one file", "kuibit", lambda folder: _to_kuibit(data, folder / "adm-all.xyz.h5")),
        ("us", "aurel", lambda folder: _to_aurel(data, folder)),
        ("aurel", "us", lambda folder: _from_aurel(data, folder)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            difference = float(np.abs(exchange(Path(folder)) - data.K[0].numpy()).max())
        expect(difference == 0, f"{reader} reads what {writer} wrote")
        yield row(writer, reader, difference)


def _to_kuibit(data: offshell.Slice, path: Path) -> np.ndarray:
    from kuibit.simdir import SimDir

    offshell.write_slice(path, data, format="carpet", ghosts=3)
    functions = SimDir(str(path.parent)).gf.xyz

    def component(name: str) -> np.ndarray:
        domain = functions[name][0].get_level(0)
        first = np.rint(-domain.x0 / domain.dx).astype(int)
        expect(np.allclose(domain.dx * data.n, data.box), "kuibit finds the spacing")
        return domain.data[tuple(map(slice, first, first + data.n))]

    return np.array([[component(f"k{min(a, b)}{max(a, b)}") for b in "xyz"] for a in "xyz"])


def _to_aurel(data: offshell.Slice, folder: Path) -> np.ndarray:
    import aurel

    offshell.write_slice(folder / "out", data, format="aurel")
    return aurel.read_data({"datapath": f"{folder}/out/"}, it=[0], vars=["Kdown3"])["Kdown3"][0]


def _from_aurel(data: offshell.Slice, folder: Path) -> np.ndarray:
    import aurel

    fields = {"gammadown3": [data.g[0].numpy()], "Kdown3": [data.K[0].numpy()]}
    aurel.save_data({"datapath": f"{folder}/"}, fields | {"it": [4], "t": [0.5]}, it=[4])
    return offshell.read_slice(folder, device="cpu").K[0].numpy()
