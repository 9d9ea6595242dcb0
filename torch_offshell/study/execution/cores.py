"""One forked process for each core, each stepping a chunk of its own on one thread.

Threads share a small grid badly: a step is some hundreds of short operations, with Python between
them. A fork needs no import and no guard in the user's script, but it is only safe on Linux.

Each worker has a pipe of its own. `ProcessPoolExecutor` shares one, and waits for ever if a worker
is killed while it sends a result.
"""

import ctypes
import logging
import multiprocessing
import os
import pickle
import signal
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import torch

from torch_offshell.evolution.control.schedule import chunk_size
from torch_offshell.numerics.limits import unpin, usable_cores
from torch_offshell.process import keep_freed_memory
from torch_offshell.study.execution.job import Job, Observer, Outcome

_SET_PARENT_DEATH_SIGNAL = 1
_LOGGER = logging.getLogger("torch_offshell")


def available_cores() -> int:
    """Return how many workers may be forked: as many as PyTorch would use threads, if the job may.

    A fork of a process that has used CUDA cannot compile.
    """
    is_child = multiprocessing.current_process().daemon
    if sys.platform != "linux" or is_child or torch.cuda.is_initialized():
        return 1
    return min(torch.get_num_threads(), usable_cores())


class OnCores:
    """Hands jobs to forked workers.

    A job that fails there, or whose worker dies, is done again in this process. So a lost worker
    only repeats a leg, and an error is raised here with its own traceback.
    """

    def __init__(self, connections: list[Connection]) -> None:
        self._count, self._idle = len(connections), list(connections)
        self._busy: dict[Connection, tuple[int, Job]] = {}
        self._waiting: deque[tuple[int, Job]] = deque()
        self._warnings: set[str] = set()

    def workers(self) -> int:
        """Count the workers that were started."""
        return self._count

    def survey(self, device: str, points: int, each: int) -> tuple[str, str, int]:
        """Describe the workers."""
        return "cpu", f"CPU, {self._count} processes", chunk_size(points, torch.device("cpu"))

    def submit(self, chunk: int, job: Job) -> None:
        """Start the job as soon as a worker is free."""
        self._waiting.append((chunk, job))
        self._dispatch()

    def collect(self, observe: Observer) -> tuple[int, Outcome]:
        """Wait for a result, and pass on the workers' progress and warnings meanwhile."""
        while self._busy:
            ready = wait(list(self._busy))
            connection = next(busy for busy in self._busy if busy in ready)
            chunk, job = self._busy[connection]
            message = _receive(connection)
            if isinstance(message, int):
                observe(chunk, message)
            elif isinstance(message, tuple):
                self._log_once(*message)
            else:
                del self._busy[connection]
                if message is None:
                    return chunk, job.run(partial(observe, chunk))
                self._idle.append(connection)
                self._dispatch()
                return chunk, message
        chunk, job = self._waiting.popleft()  # No worker is left.
        return chunk, job.run(partial(observe, chunk))

    def _dispatch(self) -> None:
        while self._idle and self._waiting:
            connection = self._idle.pop()
            self._busy[connection] = _, job = self._waiting.popleft()
            with suppress(OSError):  # `collect` will find the worker gone.
                _send(connection, job)

    def _log_once(self, level: int, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            _LOGGER.log(level, "%s", message)


@contextmanager
def fork_workers(count: int) -> Iterator[OnCores]:
    """Start the workers, and kill them afterwards. They write none of the run's files."""
    context, connections, processes = multiprocessing.get_context("fork"), [], []
    try:
        for _ in range(count):
            ours, theirs = context.Pipe()
            connections.append(ours)
            with theirs:
                process = context.Process(target=_serve, args=(theirs, os.getpid()), daemon=True)
                process.start()
            processes.append(process)
        yield OnCores(connections)
    finally:
        for process in processes:
            process.kill()
            process.join()
        for connection in connections:
            connection.close()


def _send(connection: Connection, message: object) -> None:
    # Not `send`, with which PyTorch would pass tensors through /dev/shm, often tiny in a container.
    connection.send_bytes(pickle.dumps(message))


def _receive(connection: Connection) -> Any:
    """Read from the private pipe between a run and its own fork. None means the other is gone."""
    try:
        return connection.recv()
    except (EOFError, OSError):
        return None


class _Forward(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__(logging.INFO)
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
        _send(self._connection, (record.levelno, record.getMessage()))


def _serve(connection: Connection, parent: int) -> None:
    """Do jobs until one fails. Signals are the parent's business, and its death ends this too."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL))
    torch.set_num_threads(1)  # The parent's OpenMP threads do not exist here.
    unpin()
    keep_freed_memory()
    _LOGGER.handlers, _LOGGER.propagate = [_Forward(connection)], False
    with suppress(Exception):
        while os.getppid() == parent:
            _send(connection, _receive(connection).run(partial(_send, connection)))
