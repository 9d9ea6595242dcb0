import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import torch_offshell as offshell
from scripts.validation.kills import differences
from torch_offshell.study import session
from torch_offshell.study.execution import resources
from torch_offshell.study.execution.job import Job
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import load
from torch_offshell.study.settings.resolution import resolve
from torch_offshell.study.settings.source import Source

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks workers")

STUDY = {"n": 8, "A": "0.01,0.02", "method": "free,paper,discrete", "t_end": 0.4, "device": "cpu"}
STUDY["snapshots"] = "0.2"
WITH_TWO_WORKERS = """
from torch_offshell.cli.main import main
from torch_offshell.study.execution import resources
resources.available_cores = lambda: 2
main("run --n 8 --method paper,discrete --t-end 40 --compile off --device cpu --out run".split())
"""


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return offshell.run(out=tmp_path_factory.mktemp("alone"), **STUDY).path


@pytest.fixture
def before_each_job(monkeypatch):
    """Use two workers, and call a function before each job, telling it whether that is in one."""
    monkeypatch.setattr(resources, "available_cores", lambda: 2)
    run, parent = Job.run, os.getpid()

    def install(hook):
        def hooked(job, *arguments):
            hook(job, os.getpid() != parent)
            return run(job, *arguments)

        monkeypatch.setattr(Job, "run", hooked)

    return install


def test_two_workers_share_the_jobs_and_give_the_same_bits(alone, before_each_job):
    before_each_job(lambda job, forked: Path(f"{forked}-{os.getpid()}").touch())
    progress, others = [], psutil.Process().children()
    run = session.start(None, STUDY, lambda *_: lambda done, total: progress.append(done))
    assert differences(alone, run.path) == []
    assert (len(list(Path().glob("True-*"))), list(Path().glob("False-*"))) == (2, [])
    assert progress == sorted(progress)
    assert sorted(set(progress)) == list(range(0, 61, 2))
    assert psutil.Process().children() == others


@pytest.mark.parametrize("fatal", [{"paper"}, {"free", "paper", "discrete"}])
def test_nothing_is_lost_when_one_worker_dies_or_all_do(alone, before_each_job, fatal):
    def die(job, forked):
        if forked and job.method in fatal and job.batch.step == 0 and not Path(job.method).exists():
            Path(job.method).touch()
            psutil.Process().kill()

    before_each_job(die)
    assert differences(alone, offshell.run(**STUDY).path) == []
    assert sum(Path(method).exists() for method in fatal) == min(len(fatal), 2)


def test_a_workers_error_is_raised_and_its_warning_shown_once(before_each_job, caplog, capfd):
    def complain(job, forked):
        if forked:
            logging.getLogger("torch_offshell").warning("100% slow")
        if job.batch.step > 0:
            raise ZeroDivisionError("in the job")

    before_each_job(complain)
    with pytest.raises(ZeroDivisionError, match="in the job"):
        offshell.run(**STUDY)
    assert caplog.messages == ["100% slow"]
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_workers_end_with_the_run(ending):
    command = [sys.executable, "-c", WITH_TWO_WORKERS]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not Path("run/checkpoints/000000.npz").exists():
            time.sleep(0.02)
        workers = process.children()
        getattr(process, ending)()
        errors = process.communicate(timeout=60)[1]  # Until the workers too have closed the pipe.
    assert len(workers) == 2
    assert b"Traceback" not in errors
    assert (b"offshell resume run" in errors) == (ending == "terminate")


@pytest.mark.parametrize(
    ("given", "gigabytes", "forks"),
    [
        ({"A": "0:1:16"}, 100, 8),
        ({"A": "0:1:3"}, 100, 3),
        ({"A": "0:1:16"}, 2.5, 3),
        ({"A": "0:1:16"}, 0.1, 1),
        ({"A": "0:1:16", "n": "50,1,1"}, 100, 1),
        ({"A": "0:1:3", "n": 64}, 100, 1),
        ({"A": "0:1:16", "n": 64}, 100, 8),
        ({"A": "0:1:16", "workers": 2}, 100, 1),
    ],
)
def test_eight_cores_are_used_as_far_as_members_and_memory_allow(
    monkeypatch, given, gigabytes, forks
):
    monkeypatch.setattr(resources, "available_cores", lambda: 8)
    monkeypatch.setattr(resources, "free_memory", lambda: gigabytes * 1e9)
    study = load(None, given | {"device": "cpu"})
    assert resources.Resources(Plan(resolve(study, Source(study), given))).useful_forks() == forks
