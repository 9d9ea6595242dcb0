import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster, get_worker

import torch_offshell as offshell
from scripts.validation.kills import differences
from torch_offshell.study.execution import cluster as on_cluster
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


def test_local_workers_give_the_same_bits_also_when_one_is_killed(alone, monkeypatch):
    killed, add_leg = [], RunWriter.add_leg

    def kill_a_worker(writer, batch, *rest):
        add_leg(writer, batch, *rest)
        if batch.step > 0 and not killed:
            killed.append(
                next(c for c in psutil.Process().children() if "spawn_main" in str(c.cmdline()))
            )
            killed[0].kill()

    monkeypatch.setattr(RunWriter, "add_leg", kill_a_worker)
    assert differences(alone, offshell.run(workers=2, **STUDY).path) == []
    assert killed


def test_a_worker_that_joins_late_gets_work_and_keeps_its_freed_memory(monkeypatch):
    study = {"n": 8, "A": "0.01,0.02", "method": "free", "t_end": 0.6, "snapshots": "0:0.6:6"}
    workers, add_leg = [], RunWriter.add_leg

    def let_one_join(writer, *rest):
        add_leg(writer, *rest)
        cluster.scale(2)
        cluster.wait_for_workers(2)

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "scheduler_kwargs": quiet,
    }
    with (
        monkeypatch.context() as patch,
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
    ):
        patch.setattr(RunWriter, "add_leg", let_one_join)
        patch.setattr(on_cluster, "keep_freed_memory", lambda: workers.append(get_worker().name))
        run = offshell.run(scheduler=cluster.scheduler_address, **study)
    assert len({*workers}) == 2
    assert differences(offshell.run(**study).path, run.path) == []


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
