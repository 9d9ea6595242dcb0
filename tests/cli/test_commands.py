import subprocess
import sys
from pathlib import Path

import pytest

from torch_offshell.cli.commands import offshell
from torch_offshell.study.settings.model import KEYS


def test_a_sweep_with_negative_values_runs_and_sums_up_who_ended(cli):
    status, printed, errors = cli(
        *"run --A -0.02,0.02 --eps1 0:0.01:2 --method paper --n 12 --t-end 0.1".split()
    )
    assert (status, errors) == (0, "")
    assert "2 unsolved, 2 finished" in printed
    assert "Member 0 (paper A=-0.02 eps1=0) ended early" in printed
    (folder,) = Path("runs").iterdir()
    assert {"study.toml", "members.csv", "norms.csv", "final.h5", "norms.png", "report.html"} <= {
        path.name for path in folder.iterdir()
    }
    assert cli("report", folder)[:2] == (0, f"{folder / 'report.html'}\n")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_member_that_overflows_ends_alone(cli):
    status, printed, _ = cli(*"run --A 0.02,1e120,1e200 --n 8 --t-end 0.04".split())
    assert (status, "1 finished, 2 unstable" in printed) == (0, True)


def test_a_batch_in_which_all_end_stops_cleanly(cli):
    status, printed, _ = cli(*"run --eps1 0 --method paper --n 8 --t-end 40 --compile off".split())
    assert (status, "1 unsolved" in printed) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --dt nan", "dt should be a finite number"),
        ("run --dt -0.04", "dt should be greater than 0"),
        ("run --dt 1e-300", "past the limit"),
        ("run --t-end inf", "t_end"),
        ("run --n 4", "too small for the filter"),
        ("run --n 20,20", "one whole number above zero, or three"),
        ("run --n 2.5", "n should be"),
        ("run --n 5000", "past the limit of 512"),
        ("run --n 256 --A 0:1:10000", "GB of memory"),
        ("run --A 0:1:1000000000", "past the limit"),
        ("run --A 0:1:1000 --eps1 0:1:1000", "past the limit"),
        ("run --A 0:1", "first:last:count"),
        ("run --A 1,,2", "not a finite number"),
        ("run --amplitude 0.1", "not a parameter of the data paper"),
        ("run --method discreet", "Did you mean 'discrete'"),
        ("run --data gauge-wav", "Did you mean 'gauge-wave'"),
        ("run --data missing.npz", "no file missing.npz"),
        ("run --slicing exact", "exact solution"),
        ("run --noise 5", "not positive definite"),
        ("run --snapshots 13", "after t_end"),
        ("run --device cuda:99", "not available"),
        ("run --device tpu", "Unknown device"),
        ("run --workers 2 --scheduler 127.0.0.1:1", "not both"),
        ("run --esp1 0", "--eps1"),
        ("run papr", "Did you mean 'paper'"),
        ("run typo.toml", "Did you mean 't_end'"),
        ("run broken.toml", "line 1"),
        ("run future.toml", "format version 99"),
        ("run --out .", "not empty"),
        ("run --out typo.toml/x", "not a folder"),
        ("resume .", "not a run's folder"),
        ("check typo.toml", "neither"),
        ("project missing.npz --out x.txt", "must end in"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, arguments, words):
    files = {"typo.toml": "tend = 4", "broken.toml": "A = = 1", "future.toml": "format = 99"}
    for name, text in files.items():
        Path(name).write_text(text)
    status, printed, errors = cli(*arguments.split())
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert words in errors
    assert {path.name for path in Path().iterdir()} == files.keys()


def test_a_run_is_never_overwritten(cli):
    assert cli("run", "kasner", "--t-end", 0, "--out", "a")[0] == 0
    before = Path("a/norms.csv").read_bytes()
    status, _, errors = cli("run", "--out", "a")
    assert (status, "already holds a run" in errors) == (2, True)
    assert Path("a/norms.csv").read_bytes() == before


def test_every_setting_has_a_flag():
    flags = {option.name for option in offshell.commands["run"].params}
    assert flags - {"study", "mass"} == set(KEYS) - {"format", "table", "search"}


def test_help_does_not_wait_for_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torch_offshell", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--eps1" in done.stdout
    assert not {"torch", "numpy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }
