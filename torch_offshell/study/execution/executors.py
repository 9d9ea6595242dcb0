"""Who does the jobs: this process, its forks, or a Dask cluster."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch

from torch_offshell.errors import InputError
from torch_offshell.evolution.schedule import chunk_size
from torch_offshell.numerics.device import choose_device
from torch_offshell.study.execution.cores import fork_workers
from torch_offshell.study.execution.job import Job, Leg, Observer
from torch_offshell.study.settings.model import Study


class Executor(Protocol):
    """Takes jobs, and gives their results back in any order."""

    def workers(self) -> int:
        """Return how many jobs can be worked on at once."""

    def survey(self, device: str, points: int, each: int) -> tuple[str, str, int]:
        """Return what `survey` says where the jobs will run."""

    def submit(self, chunk: int, job: Job) -> None:
        """Start a chunk's job."""

    def collect(self, observe: Observer) -> tuple[int, Leg]:
        """Wait for any job to end."""


def survey(device: str, points: int, each: int) -> tuple[str, str, int]:
    """Return the resolved device, a description of it, and how many members a chunk has on it."""
    chosen = choose_device(device)
    name = f"CPU, {torch.get_num_threads()} threads"
    if chosen.type == "cuda":
        name = torch.cuda.get_device_name(chosen)
    return device if ":" in device else chosen.type, name, chunk_size(points, chosen, each)


class InProcess:
    """Does one job at a time, when its result is asked for."""

    survey = staticmethod(survey)

    def __init__(self) -> None:
        self._waiting: list[tuple[int, Job]] = []

    def workers(self) -> int:
        """Return one."""
        return 1

    def submit(self, chunk: int, job: Job) -> None:
        """Remember the job."""
        self._waiting.append((chunk, job))

    def collect(self, observe: Observer) -> tuple[int, Leg]:
        """Do the job."""
        chunk, job = self._waiting.pop()
        return chunk, job.run(partial(observe, chunk))


class OnCluster:
    """Hands jobs to Dask. Results always come back here, so a lost worker only repeats a leg."""

    def __init__(self, client: Any, local_workers: int | None) -> None:
        self._client, self._local_workers = client, local_workers
        self._chunks: dict[Any, int] = {}

    def workers(self) -> int:
        """Count the cluster's threads, which may come and go."""
        return max(sum(self._client.nthreads().values()), 1)

    def survey(self, device: str, points: int, each: int) -> tuple[str, str, int]:
        """Ask a worker."""
        if not self._client.nthreads():
            logging.getLogger("torch_offshell").warning("Waiting for a worker to join the cluster.")
        answer: tuple[str, str, int] = self._client.submit(
            survey, device, points, each, pure=False
        ).result()
        return answer

    def submit(self, chunk: int, job: Job) -> None:
        """Send the job."""
        future = self._client.submit(_work, job, self._local_workers, pure=False)
        self._chunks[future] = chunk

    def collect(self, observe: Observer) -> tuple[int, Leg]:
        """Wait for a result."""
        from distributed import wait

        done = min(
            wait(list(self._chunks), return_when="FIRST_COMPLETED").done,
            key=self._chunks.__getitem__,
        )
        return self._chunks.pop(done), done.result()


def _work(job: Job, local_workers: int | None) -> Leg:
    """Do a job on a worker. Local workers take the GPUs in turn."""
    from distributed import get_worker

    if local_workers and job.study.device == "cuda":
        index = int(str(get_worker().name)) % torch.cuda.device_count()
        job = replace(job, study=job.study.model_copy(update={"device": f"cuda:{index}"}))
    return job.run()


@contextmanager
def open_executor(study: Study, forks: int) -> Iterator[Executor]:
    """Start or join the workers that the study asks for, or else use this many processes."""
    if study.workers and study.scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    if not (study.workers or study.scheduler):
        with fork_workers(forks) if forks > 1 else nullcontext(InProcess()) as executor:
            yield executor
        return
    try:
        import dask.config
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask. In the checkout, run: pip install '.[cluster]'"
        ) from None
    with ExitStack() as stack:
        # Jobs carry fields, and are large by design.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        address: Any = study.scheduler
        if study.workers:
            choose_device(study.device)
            threads = str(max(torch.get_num_threads() // study.workers, 1))
            environment = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), threads)
            # Dask's default makes malloc return memory at once, which slows every step.
            environment["MALLOC_TRIM_THRESHOLD_"] = environment["MALLOC_MMAP_THRESHOLD_"] = str(
                2**30
            )
            stack.callback(os.environ.update, dict(os.environ))
            stack.callback(os.environ.clear)  # Dask sets those variables in this process as well.
            stack.enter_context(
                dask.config.set({"distributed.nanny.pre-spawn-environ": environment})
            )
            cluster = LocalCluster(
                n_workers=study.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler {study.scheduler}: {error}") from None
        stack.enter_context(client.as_current())
        yield OnCluster(client, study.workers)
