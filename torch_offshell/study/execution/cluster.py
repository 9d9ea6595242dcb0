"""Jobs on a Dask cluster: an existing one, or local workers that we start."""

import logging
import os
import pickle
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from torch_offshell.errors import InputError, Stopped, missing_extra
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.limits import unpin
from torch_offshell.process import keep_freed_memory
from torch_offshell.study.execution.job import Job, Observer, Outcome, survey
from torch_offshell.study.settings.model import Study

_CHATTERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
"""These log tracebacks when the scheduler is lost."""

_PATIENCE = 10
"""Seconds to wait for the scheduler."""


@dataclass(frozen=True)
class _Call:
    """A call that a worker makes by unpickling it.

    Dask's scheduler unpickles what is submitted. Given only bytes, it need not have this package.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class OnCluster:
    """Hands jobs to Dask. Results always come back here, so a lost worker only repeats a leg."""

    def __init__(self, client: Any, local_workers: int | None) -> None:
        self._client, self._local_workers = client, local_workers
        self._chunks: dict[Any, int] = {}

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn each way in which Dask reports a lost cluster into one message."""
        from distributed import KilledWorker

        try:
            yield
        except ModuleNotFoundError as error:
            raise InputError(f"Install torch-offshell on every worker: {error}.") from None
        except KilledWorker:
            raise Stopped("Several workers died on one job, perhaps for want of memory.") from None
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise Stopped("The connection to the Dask scheduler was lost.") from None

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        sealed = pickle.dumps(_Call(function, arguments))
        return self._client.submit(pickle.loads, sealed, pure=False)

    def workers(self) -> int:
        """Count the cluster's threads, which may come and go."""
        with self._connected():
            return max(sum(self._client.nthreads().values()), 1)

    def survey(self, device: str, points: int, each: int) -> tuple[str, str, int]:
        """Ask a worker."""
        with self._connected():
            hosts: Counter[str] = Counter()
            for address, threads in self._client.nthreads().items():
                hosts[address.rpartition(":")[0]] += threads
            if not hosts:
                logger = logging.getLogger("torch_offshell")
                logger.warning("Waiting for a worker to join the cluster.")
            most = max(hosts.values(), default=1)
            answer: tuple[str, str, int] = self._submit(survey, device, points, each, most).result()
        return answer

    def submit(self, chunk: int, job: Job) -> None:
        """Send the job."""
        with self._connected():
            self._chunks[self._submit(_work, job, self._local_workers)] = chunk

    def collect(self, observe: Observer) -> tuple[int, Outcome]:
        """Wait for a result."""
        from distributed import wait

        with self._connected():
            ended = wait(list(self._chunks), return_when="FIRST_COMPLETED").done
            done = min(ended, key=self._chunks.__getitem__)
            return self._chunks.pop(done), done.result()


def _work(job: Job, local_workers: int | None) -> Outcome:
    """Do a job on a worker. Local workers take the GPUs in turn."""
    from distributed import get_worker

    keep_freed_memory()  # Dask has malloc return it at once, which slows every step.
    if local_workers and job.study.device == "cuda":
        index = int(str(get_worker().name)) % torch.cuda.device_count()
        job = replace(job, study=job.study.model_copy(update={"device": f"cuda:{index}"}))
    return job.run()


@contextmanager
def open_cluster(study: Study) -> Iterator[OnCluster]:
    """Start the study's local workers, or join its scheduler."""
    try:
        import dask.config
        from distributed import Client
    except ImportError:
        raise missing_extra("Dask, for --workers and --scheduler,", "cluster") from None
    with ExitStack() as stack:
        # Jobs carry fields, and are large by design.
        large = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        stack.enter_context(dask.config.set(large))
        for chatter in map(logging.getLogger, _CHATTERS):
            stack.callback(chatter.setLevel, chatter.level)
            chatter.setLevel(logging.CRITICAL + 1)
        address = _local_cluster(study, stack) if study.workers else study.scheduler
        try:
            client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler {study.scheduler}: {error}") from None
        stack.callback(_close, client)
        stack.enter_context(client.as_current())
        yield OnCluster(client, study.workers)


def _close(client: Any) -> None:
    with suppress(OSError, CancelledError):  # The scheduler may be gone.
        client.close(timeout=_PATIENCE if client.status == "running" else 1)


def _local_cluster(study: Study, stack: ExitStack) -> Any:
    """Start workers that share this job's cores, and leave Ctrl-C to this process."""
    import dask.config
    from distributed import LocalCluster

    choose_device(study.device)
    threads = str(max(torch.get_num_threads() // (study.workers or 1), 1))
    environment = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), threads)
    # Dask's default makes malloc return memory at once, which slows every step.
    environment |= dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**30))
    stack.callback(os.environ.update, dict(os.environ))
    stack.callback(os.environ.clear)
    os.environ.update(environment)  # What is exported takes precedence over Dask's own setting.
    for binding in ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"):
        os.environ.pop(binding, None)  # Every worker would bind itself to the same CPU.
    unpin()
    stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": environment}))
    with ExitStack() as starting:
        with suppress(ValueError):  # Only the main thread may. A child inherits what is ignored.
            handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
            starting.callback(signal.signal, signal.SIGINT, handler)
        cluster = LocalCluster(
            n_workers=study.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    return stack.enter_context(cluster)
