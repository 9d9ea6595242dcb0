"""Who does the jobs: this process, its forks, or a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Protocol

import torch

from torch_offshell.errors import InputError
from torch_offshell.numerics.limits import usable_cores
from torch_offshell.study.execution.cluster import open_cluster
from torch_offshell.study.execution.cores import fork_workers
from torch_offshell.study.execution.job import Job, Observer, Outcome, survey
from torch_offshell.study.settings.model import Study


class Executor(Protocol):
    """Takes jobs, and gives their results back in any order."""

    def workers(self) -> int:
        """Return how many jobs can be worked on at once."""

    def survey(self, device: str, points: int, each: int) -> tuple[str, str, int]:
        """Return what `survey` says where the jobs will run."""

    def submit(self, chunk: int, job: Job) -> None:
        """Start a chunk's job."""

    def collect(self, observe: Observer) -> tuple[int, Outcome]:
        """Wait for any job to end."""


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

    def collect(self, observe: Observer) -> tuple[int, Outcome]:
        """Do the job."""
        chunk, job = self._waiting.pop()
        return chunk, job.run(partial(observe, chunk))


@contextmanager
def open_executor(study: Study, forks: int) -> Iterator[Executor]:
    """Start or join the workers that the study asks for, or else use this many processes."""
    if study.workers and study.scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    with _threads_within_quota():
        if study.workers or study.scheduler:
            with open_cluster(study) as cluster:
                yield cluster
        else:
            with fork_workers(forks) if forks > 1 else nullcontext(InProcess()) as executor:
                yield executor


@contextmanager
def _threads_within_quota() -> Iterator[None]:
    """PyTorch counts the host's cores, and threads beyond a job's quota only wait."""
    threads, cores = torch.get_num_threads(), usable_cores()
    if threads > cores:
        torch.set_num_threads(cores)
    try:
        yield
    finally:
        if threads > cores:
            torch.set_num_threads(threads)
