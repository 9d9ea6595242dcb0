import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

import torch_offshell as offshell
from scripts.validation.kills import differences
from torch_offshell.study.storage.run_writer import RunWriter

STUDY = {
    "n": 8,
    "A": "0.01,0.02",
    "method": "free,paper,discrete",
    "t_end": 0.6,
    "snapshots": "0.2,0.4",
}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return offshell.run(out=tmp_path_factory.mktemp("alone"), **STUDY).path


def test_local_workers_give_the_same_bits(alone):
    assert differences(alone, offshell.run(workers=2, **STUDY).path) == []


def test_nothing_is_lost_when_a_worker_is_killed(alone, monkeypatch):
    killed, add_leg = [], RunWriter.add_leg

    def kill_a_busy_worker(writer, batch, *rest):
        add_leg(writer, batch, *rest)
        busy = [worker for worker in cluster.scheduler.workers.values() if worker.processing]
        if batch.step > 0 and busy and not killed:
            killed.append(busy[0].pid)
            psutil.Process(busy[0].pid).kill()

    monkeypatch.setattr(RunWriter, "add_leg", kill_a_busy_worker)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=quiet
    ) as cluster:
        run = offshell.run(scheduler=cluster.scheduler_address, **STUDY)
    assert killed
    assert differences(alone, run.path) == []


def test_a_plain_install_runs_without_dask_and_says_how_to_get_it():
    code = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "from torch_offshell.cli.main import main\n"
        "main('run kasner --t-end 0'.split()); main('run --workers 2 --out no'.split())"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, "2 finished" in done.stdout, "[cluster]" in done.stderr) == (
        2,
        True,
        True,
    )
    assert not Path("no").exists()
