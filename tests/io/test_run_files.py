import csv
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import torch_offshell as offshell
from scripts.validation.kills import board_points

LABELS = ["<script>alert(1)</script>", "=1+1", "../x", "[bold]$é", "'@a"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    rows = [f'{0.01 * (i + 1)},{0.01 * bool(i)},"{label}"' for i, label in enumerate(LABELS)]
    (folder / "members.csv").write_text("\n".join(["A,eps1,label", *rows]), encoding="utf-8")
    settings = {"n": "12,13,14", "box": "6,7,8", "t_end": 0.1, "snapshots": 0.06, "method": "paper"}
    return offshell.run(members=folder / "members.csv", out=folder / "a" / "run", **settings)


def test_the_tables_read_back_at_full_precision(run):
    loaded = offshell.load_run(run.path)
    assert loaded.status == ("unsolved", *["finished"] * 4)
    assert loaded.t.tolist() == [0, 0.04, 0.06, 0.08, 0.1]
    for group in ("norms", "parameters", "members", "spectra"):
        np.testing.assert_equal(getattr(loaded, group), getattr(run, group))
    assert loaded.settings == run.settings
    assert (loaded.environment["format"], "torch" in loaded.environment["versions"]) == (3, True)
    assert np.isnan(loaded.l2_h[0, 1:]).all()
    assert loaded.members["decay_rate_m"][1:] == pytest.approx([0.4] * 4, rel=1e-4)
    header = (run.path / "norms.csv").read_text().splitlines()[0]
    assert header.startswith("member,t,l2_h,l2_m,iterations,residual,obstruction")


def test_final_holds_each_members_last_good_slice(run):
    with h5py.File(run.path / "final.h5") as file:
        assert file["g"].shape == file["K"].shape == (5, 3, 3, 12, 13, 14)
        assert file["t"][:].tolist() == [0, 0.1, 0.1, 0.1, 0.1]
        assert (file.attrs["format"], file.attrs["box"].tolist()) == (3, [6, 7, 8])
    norms = offshell.check(offshell.read_slice(run.path / "final.h5")).l2_h.tolist()
    assert norms == pytest.approx([run.l2_h[0, 0], *run.l2_h[1:, -1]], rel=1e-12)


def test_labels_stay_text(run):
    with (run.path / "members.csv").open(encoding="utf-8") as file:
        cells = [row["label"] for row in csv.DictReader(file)]
    assert cells == [LABELS[0], "'=1+1", "../x", "[bold]$é", "''@a"]
    assert offshell.load_run(run.path).members["label"].tolist() == LABELS
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert [path.name for path in run.path.parent.iterdir()] == ["run"]
    assert not [path for path in run.path.rglob("*") if re.search("script|1\\+1|bold", path.name)]


def test_the_report_is_one_page_with_the_reasons(run):
    page = (run.path / "report.html").read_text(encoding="utf-8")
    markup = re.sub(r"<script\b.*?</script>", "", page, flags=re.S)
    assert not re.findall(r'(?:src|href)="(?!data:)', markup)
    assert "of <b>paper</b>" in page
    assert run.members["reason"][0] in page


def test_tensorboard_has_curves_envelopes_images_and_outcomes(run):
    points = board_points(run.path)
    steps, values = zip(*points["1_paper_A=0.02_eps1=0.01", "constraints/log10_l2_h"], strict=True)
    assert steps == (0, 40, 60, 80, 100)
    assert values == pytest.approx(np.log10(run.l2_h[1]))
    median = points["ensemble_paper_median", "constraints/log10_l2_m"][-1][1]
    assert median == pytest.approx(np.log10(np.median(run.l2_m[1:, -1])))
    tags = {tag for name, tag in points if name.startswith("4_")}
    assert {
        "slices/H",
        "_hparams_/session_start_info",
        "outcome/t_final",
        "solver/iterations",
    } <= tags


def test_tensorboard_shows_no_more_members_than_the_cap():
    run = offshell.run(
        "kasner", method="free", kasner_u="1:5:200", t_end=0.02, tensorboard_members=7
    )
    assert len({name for name, _ in board_points(run.path)}) == 7 + 3


def test_vtk_reads_a_snapshot(run):
    reader = vtkXdmfReader()
    reader.SetFileName(str(run.path / "snapshots" / "t_0.06.xdmf"))
    reader.Update()
    blocks = reader.GetOutputDataObject(0)
    assert blocks.GetNumberOfBlocks() == 4
    image = blocks.GetBlock(0)
    assert image.GetDimensions() == (12, 13, 14)
    assert image.GetPoint(image.ComputePointId((1, 1, 1))) == pytest.approx(
        (6 / 12, 7 / 13, 8 / 14)
    )
    K_xy, H = (vtk_to_numpy(image.GetPointData().GetArray(name)) for name in ("K_xy", "H"))
    wanted = offshell.read_slice(run.path / "snapshots" / "t_0.06.h5", device="cpu").K[1, 0, 1]
    assert K_xy[image.ComputePointId((1, 2, 3))] == wanted[1, 2, 3]
    assert np.sqrt(np.mean(H**2)) == pytest.approx(run.l2_h[1, 2])


def test_a_coarse_grid_is_told_to_raise_n(cli):
    assert "Raise --n" in cli("run", "--n", 10, "--t-end", 1, "--dt", 0.2)[1]
    assert "Raise --n" not in cli("run", "--n", 16, "--t-end", 0.2, "--dt", 0.2)[1]


def test_a_folder_that_is_no_run_is_refused():
    with pytest.raises(offshell.InputError, match="not a run"):
        offshell.report(Path())
