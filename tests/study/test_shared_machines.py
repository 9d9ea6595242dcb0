import errno
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torch_offshell as offshell
from torch_offshell import process
from torch_offshell.evolution.control import schedule
from torch_offshell.numerics import limits
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.kernels.cache import cache_folder
from torch_offshell.study import doctor, session
from torch_offshell.study.execution import cores
from torch_offshell.study.execution.job import Job, survey
from torch_offshell.study.execution.runner import Runner

SMALL = {"n": 8, "A": [0.01, 0.02, 0.03], "t_end": 0.2, "method": "free", "tensorboard_members": 1}
LONG = "--data gauge-wave --n 16,1,1 --dt 0.01 --method free --t-end 2000 --out run".split()
COMMAND = [sys.executable, "-m", "torch_offshell"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def same_fields(*folders):
    first, second = (offshell.read_slice(f"{folder}/final.h5") for folder in folders)
    return torch.equal(first.g, second.g) and torch.equal(first.K, second.K)


def wait_for(path):
    for _ in range(600):
        if list(Path().glob(path)):
            return
        time.sleep(0.1)
    raise TimeoutError(path)


def cgroup(monkeypatch, membership, files):
    Path("membership").write_text(membership)
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(limits, "_MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(limits, "_GROUPS", Path())


@pytest.mark.parametrize("version", [1, 2])
def test_the_limits_of_a_parent_cgroup_hold(monkeypatch, version):
    old = {
        "memory/job/memory.limit_in_bytes": "1000000000",
        "memory/job/memory.usage_in_bytes": "900000000",
        "memory/job/memory.stat": "total_inactive_file 150000000\ntotal_active_file 50000000",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    }
    new = {
        "job/memory.max": "1000000000",
        "job/memory.current": "900000000",
        "job/memory.stat": "anon 1\ninactive_file 150000000\nactive_file 50000000",
        "job/cpu.max": "50000 100000",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
    }
    lines = "4:memory:/job/step\n1:cpu,cpuacct:/job/step" if version == 1 else "0::/job/step"
    cgroup(monkeypatch, lines, old if version == 1 else new)
    assert limits.usable_cores() == 1
    with pytest.raises(offshell.InputError, match=r"0\.3 GB is free within the job's cgroup"):
        offshell.run(**SMALL)


@linux
def test_ulimit_and_thread_binding_are_seen():
    script = """if True:
        import psutil, resource, torch
        from torch_offshell.numerics import limits
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
        print(len(limits.allowed_cpus()), round(limits.memory_left()["ulimit -v"] / 1e8))
    """
    environment = os.environ | {"OMP_PROC_BIND": "true", "OMP_PLACES": "threads"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert said.split() == [str(len(os.sched_getaffinity(0))), "1"]


def test_a_chunk_that_does_not_fit_is_split_and_a_member_that_does_not_is_saved(monkeypatch):
    offshell.run(**SMALL, out="whole")
    leg, room = Job._leg, 0

    def crowded(job, count):
        if job.batch.step >= 0 and len(job.batch.members) > room:
            torch.empty(2**58)
        return leg(job, count)

    monkeypatch.setattr(Job, "_leg", crowded)
    with pytest.raises(offshell.Stopped, match=r"Memory ran out, even for member \d alone"):
        offshell.run(**SMALL, out="split")
    room = 1
    assert offshell.resume("split").status == ("finished",) * 3
    assert same_fields("whole", "split")


def test_a_resumed_run_takes_smaller_chunks_on_a_smaller_device(monkeypatch):
    offshell.run(**SMALL, out="whole")
    offshell.run(**SMALL | {"t_end": 0.1}, out="moved")
    leg, sizes = Job._leg, set()
    monkeypatch.setattr(Job, "_leg", lambda j, c: sizes.add(len(j.batch.members)) or leg(j, c))
    monkeypatch.setattr(schedule, "CPU_CHUNK_POINTS", 8**3)
    offshell.resume("moved", t_end=0.2)
    assert sizes == {1} and same_fields("whole", "moved")


def test_a_simulated_gpu_is_the_current_one_and_is_shared(monkeypatch):
    answers = {"device_count": 2, "current_device": 1, "get_device_name": "card"}
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "mem_get_info": (8000, 80000)}
    for name, answer in (answers | {"is_initialized": True}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert choose_device("cuda") == torch.device("cuda", 1)
    assert [survey("cuda", 10, 10, workers)[2] for workers in (1, 2, 4)] == [40, 40, 20]
    assert cores.available_cores() == 1


@linux
def test_compiled_code_is_not_kept_where_others_can_write(monkeypatch):
    Path("open").mkdir()
    Path("open").chmod(0o777)
    for folder in ("open", "open/below"):
        monkeypatch.setenv("OFFSHELL_CACHE_DIR", folder)
        with pytest.raises(PermissionError, match="others can write"):
            cache_folder()


def test_the_time_limit_stops_with_a_checkpoint(cli, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() - 3600)
    with monkeypatch.context() as patch:
        patch.setattr(session, "time", clock)
        status, _, said = cli("run", *LONG, "--max-wall-time", "1:00:00")
    assert status == 1 and "raise it" in said and "offshell resume run" in said
    enter = Runner._enter

    def slowly(runner, chunk, leg):
        enter(runner, chunk, leg)
        if leg.batch.step > 0:
            runner.stop._expire(can_signal=True)

    monkeypatch.setattr(Runner, "_enter", slowly)
    with pytest.raises(offshell.Stopped, match="time limit is near"):
        offshell.resume("run", max_wall_time="2h")
    assert offshell.load_run("run").members["t_final"][0] == 1


@linux
def test_a_file_system_without_locks_works(monkeypatch):
    import fcntl

    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert offshell.run(**SMALL).status == ("finished",) * 3


def test_a_table_that_is_held_open_does_not_end_the_run(monkeypatch, caplog):
    replace = Path.replace

    def held(path, target):
        if target.name == "members.csv":
            raise PermissionError(errno.EACCES, "Access is denied", str(target))
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held)
        assert offshell.run(**SMALL, out="run").status == ("finished",) * 3
    assert caplog.text.count("members.csv cannot be updated") == 1
    offshell.resume("run")
    assert offshell.load_run("run").status == ("finished",) * 3


def test_a_debugger_is_not_dropped(monkeypatch):
    restarts = []
    monkeypatch.delenv("OFFSHELL_ALLOCATOR_TUNED", raising=False)
    monkeypatch.setattr(os, "execve", lambda *arguments: restarts.append(arguments))
    monkeypatch.setattr(sys, "gettrace", lambda: print)
    process.prepare_process()
    assert not restarts


def test_tensorboards_python_loader_follows_a_resume():
    offshell.run(**SMALL, out="run")
    board = EventAccumulator(str(Path("run/tensorboard/ensemble_free_median").absolute())).Reload()
    offshell.resume("run", t_end=0.4)
    steps = [event.step for event in board.Reload().Tensors("constraints/log10_l2_h")]
    assert steps == list(range(0, 401, 40))


def test_a_huge_time_does_not_overflow_tensorboard():
    run = offshell.run(data="flat", n=6, method="free", box=1e20, dt=1e17, t_end=3e17)
    assert run.status == ("finished",)


def test_the_doctor_passes_right_numbers_and_fails_wrong_ones(cli, monkeypatch):
    monkeypatch.setattr(doctor, "_MOST_MEMBERS", 1)
    monkeypatch.setattr(doctor, "REFERENCE_L2_H", {"free": doctor.REFERENCE_L2_H["free"]})
    status, said, _ = cli("doctor", "--device", "cpu", "--compile", "off")
    assert status == 0 and re.search(r"free +ok.*member-steps", said)
    doctor.REFERENCE_L2_H["free"] *= 1.001
    status, said, _ = cli("doctor", "--device", "cpu", "--compile", "off")
    assert status == 1 and "FAILED" in said


@linux
def test_a_scheduler_needs_no_package_and_its_loss_leaves_a_checkpoint():
    scheduler = """if True:
        import asyncio, sys
        sys.modules["torch_offshell"] = None
        from distributed import Scheduler
        async def serve():
            options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            async with Scheduler(host="127.0.0.1", port=0, **options) as scheduler:
                print(scheduler.address, flush=True)
                await scheduler.finished()
        asyncio.run(serve())
    """
    quiet = {"stderr": subprocess.DEVNULL, "text": True}
    started = [subprocess.Popen([sys.executable, "-c", scheduler], stdout=subprocess.PIPE, **quiet)]
    try:
        address = started[0].stdout.readline().strip()
        worker = f"-m distributed.cli.dask_worker {address} --no-nanny --nthreads 1 --no-dashboard"
        local = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        started.append(subprocess.Popen([sys.executable, *worker.split(), *local.split()], **quiet))
        impatient = (
            "from torch_offshell.study.execution import cluster; cluster._PATIENCE = 3\n"
            "from torch_offshell.cli.main import main; main()"
        )
        run = [sys.executable, "-c", impatient, "run", *LONG, "--scheduler", address]
        started.append(subprocess.Popen(run, stderr=subprocess.PIPE, text=True))
        wait_for("run/checkpoints/*")
        started[0].kill()
        said = started[2].communicate(timeout=60)[1]
    finally:
        for each in started:
            each.kill()
    assert started[2].returncode == 1 and "Traceback" not in said
    assert "scheduler was lost" in said and "offshell resume run" in said
    assert np.isfinite(offshell.load_run("run").l2_h[0, 0])


@linux
def test_local_workers_get_their_threads_and_leave_ctrl_c_to_the_run():
    import psutil

    environment = os.environ | {"MKL_NUM_THREADS": "7", "OMP_PROC_BIND": "true"}
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    run = subprocess.Popen([*COMMAND, "run", *LONG, "--workers", "1"], env=environment, **options)
    try:
        wait_for("run/checkpoints/*")
        (worker,) = (
            c for c in psutil.Process(run.pid).children() if "spawn_main" in str(c.cmdline())
        )
        threads, cpus = worker.environ()["MKL_NUM_THREADS"], worker.cpu_affinity()
        os.killpg(run.pid, signal.SIGINT)
        said = run.communicate(timeout=60)[1]
    finally:
        run.kill()
    assert threads != "7" and set(cpus) == os.sched_getaffinity(0)
    assert "Interrupted" in said and "Traceback" not in said
