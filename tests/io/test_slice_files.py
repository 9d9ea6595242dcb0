import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import curved_slice


@pytest.fixture
def data():
    return curved_slice(0, (6, 7, 8), gauge=True)


@pytest.mark.parametrize("name", ["slice.npz", "slice.h5", "a folder/Slice.HDF5"])
@pytest.mark.parametrize("members", [1, 3])
def test_a_written_slice_reads_back_whole_and_is_never_overwritten(name, members):
    data = curved_slice(0, (6, 7, 8), members=members, gauge=True)
    offshell.write_slice(name, data)
    read = offshell.read_slice(name, device="cpu")
    assert read.box == data.box
    assert all(torch.equal(getattr(read, f), getattr(data, f)) for f in ("g", "K", "alpha", "beta"))
    with pytest.raises(offshell.InputError, match="exists already"):
        offshell.write_slice(name, data)


def test_aurels_names_in_float32_with_other_entries(data):
    fields = {"gammadown3": data.g, "Kdown3": data.K, "betaup3": data.beta, "alpha": data.alpha}
    arrays = {name: field[0].float().numpy() for name, field in fields.items()}
    np.savez_compressed("aurel.npz", **arrays, notes=np.array([{"any": "object"}]))
    read = offshell.read_slice("aurel.npz", device="cpu")
    torch.testing.assert_close(read.beta, data.beta, atol=1e-7, rtol=0)
    assert read.box == (2 * np.pi,) * 3


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"K": None}, "field K .* is missing"),
        ({"K": np.array([{}])}, "pickled"),
        ({"format": 99}, "format version 99"),
        ({"K": np.zeros(3)}, "bad.npz: K must have the shape"),
    ],
)
def test_a_faulty_file_is_named(data, arrays, message):
    given = {"g": data.g.numpy(), "K": data.K.numpy()} | arrays
    np.savez("bad.npz", **{name: array for name, array in given.items() if array is not None})
    with pytest.raises(offshell.InputError, match=message):
        offshell.read_slice("bad.npz")


@pytest.mark.parametrize("name", ["cut.npz", "cut.h5"])
def test_a_file_that_was_cut_short_is_named(data, name):
    offshell.write_slice(name, data)
    Path(name).write_bytes(Path(name).read_bytes()[:5000])
    with pytest.raises(offshell.InputError, match=name):
        offshell.read_slice(name)


def test_a_small_file_that_unpacks_past_the_limit_is_refused_unread():
    with h5py.File("huge.h5", "w") as file:
        for name in "gK":
            file.create_dataset(name, (3, 3, 2000, 2000, 2000), float, chunks=True)
    with pytest.raises(offshell.InputError, match="past the limit"):
        offshell.read_slice("huge.h5")


def test_check_project_and_run_on_a_file(cli):
    offshell.write_slice("in.npz", offshell.initial_data(n=15, A=0.3, eps1=0.1))
    before = json.loads(cli("check", "in.npz", "--json")[1])
    assert json.loads(cli("check", "in.npz", "--json", "--n", 20)[1])["l2_m"] == pytest.approx(
        before["l2_m"]
    )
    status, printed, _ = cli("project", "in.npz", "--out", "solved.h5")
    assert (status, "Moved g by" in printed) == (0, True)
    assert json.loads(cli("check", "solved.h5", "--json")[1])["l2_h"] < 1e-9 * before["l2_h"]
    assert cli("project", "in.npz", "--out", "in.npz")[0] == 2

    run = offshell.run(data="in.npz", n=16, t_end=0.04, project=True, method="free")
    assert run.settings["n"] == [16, 16, 16]
    assert run.norms["inside_h"][0, 0] < 1e-9 * before["l2_h"]
    again = offshell.run(data=run.path / "final.h5", t_end=0)
    assert again.l2_h[0, 0] == pytest.approx(run.l2_h[0, -1], rel=1e-6)
