import errno
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import torch_offshell as offshell
from scripts.validation.kills import STUDY, differences, launch
from torch_offshell.cli.main import main
from torch_offshell.evolution.control.schedule import leg_length
from torch_offshell.study.storage import checkpoints

SMALL = {"data": "gauge-wave", "n": "12,1,1", "noise": 1e-8, "tolerance": 0.01, "dt": 0.04}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    main([*STUDY, "--out", str(folder), "--checkpoint-every", "0"])
    return folder


def wait_for(folder, number, process):
    while process.poll() is None and not list(folder.glob(f"checkpoints/*{number}.npz")):
        time.sleep(0.005)


@pytest.mark.parametrize("checkpoint", [None, 5])
def test_a_killed_run_resumes_to_the_same_bits(whole, checkpoint, cli):
    folder = Path("run")
    process = launch(folder, "--checkpoint-every", "0")
    if checkpoint:
        assert "Another process" in cli("resume", folder)[2]
        wait_for(folder, checkpoint, process)
    process.kill()
    process.communicate()
    assert not (folder / "final.h5").exists()
    if checkpoint:
        assert "unfinished" in offshell.report(folder).read_text(encoding="utf-8")
    offshell.resume(folder)
    assert differences(whole, folder) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_of_all_finished_legs(number):
    folder = Path("run")
    process = launch(folder)
    norms = folder / "norms.csv"
    while process.poll() is None and not (norms.exists() and ",1.0," in norms.read_text()):
        time.sleep(0.005)
    process.send_signal(number)
    assert b"offshell resume run" in process.communicate()[1]
    assert process.returncode == 1
    _, state = checkpoints.Checkpoints(folder).load()
    assert np.isfinite(state.norms["l2_h"]).sum() == len(norms.read_text().splitlines()) - 1 > 100


def test_a_run_extended_in_pieces_equals_one_that_was_asked_for_at_once():
    folder = offshell.run(t_end=0, **SMALL).path
    for t_end in (0.13, 0.3):
        offshell.resume(folder, t_end=t_end)
    assert differences(offshell.run(t_end=0.3, **SMALL).path, folder) == []


def test_an_extension_past_the_end_of_a_leg_is_exact_too(monkeypatch):
    monkeypatch.setattr("torch_offshell.evolution.control.schedule._LONGEST_LEG", 12)
    end_of_leg = SMALL["dt"] * leg_length(12)
    whole = offshell.run(t_end=end_of_leg + 0.2, **SMALL).path
    offshell.run(t_end=end_of_leg, out="run", **SMALL)
    assert differences(whole, offshell.resume("run", t_end=end_of_leg + 0.2).path) == []


@pytest.mark.parametrize("damage", ["flip", "cut", "all"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(whole, damage, caplog):
    folder = Path(shutil.copytree(whole, "run"))
    older, newest = sorted(folder.glob("checkpoints/*"))
    content = bytearray(newest.read_bytes())
    content[len(content) // 2] ^= 1
    newest.write_bytes(content if damage == "flip" else content[:999])
    if damage == "all":
        older.write_bytes(b"")
    (folder / "norms.csv").unlink()
    offshell.resume(folder)
    assert f"{newest.name} is damaged" in caplog.text
    assert (older.name in caplog.text) == (damage == "all")
    assert differences(whole, folder) == []


def test_a_full_disk_leaves_the_last_checkpoint_usable(whole, monkeypatch, cli):
    calls, savez = [], np.savez

    def filling(file, **arrays):
        calls.append(file.write(b""))
        if len(calls) > 4:
            file.write(b"PK half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        status, _, errors = cli(*STUDY, "--out", "run", "--checkpoint-every", 0)
    assert (status, "No space left" in errors) == (1, True)
    assert checkpoints.Checkpoints(Path("run")).load()[1].step > 0
    assert cli("resume", "run")[::2] == (0, "")
    assert differences(whole, Path("run")) == []


def test_a_run_resumes_without_its_data_file():
    offshell.write_slice("in.npz", offshell.initial_data(n=8, A=[0.01, 0.02]))
    run = offshell.run(data="in.npz", t_end=0.04)
    Path("in.npz").unlink()
    assert offshell.resume(run.path, t_end=0.08).members["t_final"].tolist() == [0.08, 0.08]


def test_an_earlier_end_or_edited_settings_are_refused_untouched(whole):
    folder = Path(shutil.copytree(whole, "run"))
    with pytest.raises(offshell.InputError, match="only be raised"):
        offshell.resume(folder, t_end=1)
    study = folder / "study.toml"
    study.write_text(study.read_text().replace("dt = 0.04", "dt = 0.02"))
    with pytest.raises(offshell.InputError, match="dt changed"):
        offshell.resume(folder)
    assert differences(whole, folder) == []
