import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import torch_offshell as offshell
from scripts.peer import Peer
from tests.support import curved_slice

DATA = curved_slice(0, (8, 9, 10), gauge=True)
OUTPUT = {
    "IOHDF5::out_every": 2,
    "IOHDF5::out_vars": "ADMBase::metric ADMBase::curv ADMBase::lapse ADMBase::shift",
    "IOHDF5::out2D_every": 2,
    "IOHDF5::out2D_vars": "ADMBase::metric",
    "Driver::backend": "numpy",
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The folder of a real evolution by pynr, and its last metric."""
    folder = tmp_path_factory.mktemp("pynr")
    peer = Peer(DATA, 0.04, folder, OUTPUT)
    peer.step(2)
    return folder, peer.fields()[0]


@pytest.fixture
def folder(written):
    return Path(shutil.copytree(written[0], "output"))


def test_pynrs_output_is_read_without_its_periodic_images(written):
    folder, last_g = written
    first = offshell.read_slice(folder, iteration=0, device="cpu")
    assert first.box == pytest.approx(DATA.box)
    for name in ("g", "K", "alpha", "beta"):
        np.testing.assert_array_equal(getattr(first, name), getattr(DATA, name))
    np.testing.assert_array_equal(
        offshell.read_slice(folder / "kxy.xyz.h5", device="cpu").g[0], last_g
    )


def test_a_wave_along_one_axis_keeps_its_grid(tmp_path):
    wave = offshell.initial_data("gauge-wave", n=(12, 4, 4), device="cpu")
    Peer(wave, 0.01, tmp_path, OUTPUT)
    read = offshell.read_slice(tmp_path)
    assert (read.n, read.box) == (wave.n, pytest.approx(wave.box))


def test_grouped_files_split_among_processes(written):
    """Rearranges pynr's output as a two-process Carpet run would write it."""
    for component, (start, stop) in enumerate([(0, 10), (4, 16)]):
        with h5py.File(f"admbase.file_{component}.h5", "w") as target:
            for path in written[0].glob("*.xyz.h5"):
                with h5py.File(path) as source:
                    name = next(key for key in source if " it=0 " in key)
                    whole = source[name]
                    renamed = name.replace("rl=0 c=0", f"m=0 c={component}")
                    piece = target.create_dataset(renamed, data=whole[start:stop, :-1, :-1])
                    piece.attrs.update(whole.attrs, cctk_nghostzones=[3, 3, 3])
                    piece.attrs["origin"] += whole.attrs["delta"] * [0, 0, start]
    np.testing.assert_array_equal(offshell.read_slice(".", device="cpu").K, DATA.K)


def test_mesh_refinement_is_refused(folder):
    with h5py.File(folder / "gxx.xyz.h5", "a") as file:
        file.copy("ADMBASE::gxx it=0 tl=0 rl=0 c=0", "ADMBASE::gxx it=0 tl=0 rl=1 c=0")
    with pytest.raises(offshell.InputError, match="mesh refinement"):
        offshell.read_slice(folder)


def test_a_missing_variable_or_iteration_is_named(folder):
    with pytest.raises(offshell.InputError, match=r"no iteration 1, only \[0, 2\]"):
        offshell.read_slice(folder, iteration=1)
    (folder / "kyz.xyz.h5").unlink()
    with pytest.raises(offshell.InputError, match="kyz is missing"):
        offshell.read_slice(folder)
