"""What each release stored opens, reports and extends. The folders in tests/data never change."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import torch_offshell as offshell
from tests.support import ROOT


@pytest.fixture(params=sorted(path.name for path in (ROOT / "tests/data").glob("format-*")))
def folder(request):
    return shutil.copytree(ROOT / "tests/data" / request.param, Path("run"))


def test_a_stored_run_opens_and_reports(folder):
    stored = offshell.load_run(folder)
    assert stored.members["label"].tolist() == ["=weak", "strong"]
    final = offshell.check(offshell.read_slice(folder / "final.h5"))
    assert final.l2_h.tolist() == pytest.approx(stored.l2_h[:, -1], rel=1e-6)
    assert "strong" in offshell.report(folder).read_text(encoding="utf-8")


def test_resuming_a_finished_stored_run_keeps_every_number(folder):
    stored, final = offshell.load_run(folder), offshell.read_slice(folder / "final.h5")
    offshell.resume(folder)
    again = offshell.load_run(folder)
    for name in ("decay_rate_h", "decay_rate_m"):  # Fitted anew, with this processor's logarithm.
        np.testing.assert_allclose(again.members[name], stored.members.pop(name), rtol=1e-13)
    for group in ("norms", "spectra", "members"):
        for name, column in getattr(stored, group).items():
            np.testing.assert_array_equal(getattr(again, group)[name], column, name)
    np.testing.assert_array_equal(offshell.read_slice(folder / "final.h5").K, final.K)


def test_a_stored_run_extends(folder):
    stored = offshell.load_run(folder)
    repeated = offshell.run(folder / "study.toml", t_end=0.2)
    extended = offshell.resume(folder, t_end=0.2)
    np.testing.assert_array_equal(extended.l2_h[:, 0], stored.l2_h[:, 0])
    # An extension repeats the last leg, which another version or processor rounds differently.
    np.testing.assert_allclose(extended.l2_h[:, 1], stored.l2_h[:, 1], rtol=1e-11)
    np.testing.assert_allclose(extended.l2_h, repeated.l2_h, rtol=1e-5)
    assert offshell.resume(folder, t_end=0.24).status == ("finished",) * 2
