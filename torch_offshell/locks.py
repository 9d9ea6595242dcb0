"""A lock on a file, also where the file system has no locks."""

import errno
import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def held(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock, which the system releases however the process ends.

    Unless it may `wait`, raise BlockingIOError if another process holds it. Where locking is not
    supported, as on some NFS mounts, go on without.
    """
    # Newer versions would fall back on a file whose mere presence locks, and outlives a kill.
    has_fallback = (
        "fallback_to_soft" in inspect.signature(filelock.BaseFileLock.__init__).parameters
    )
    options: dict[str, Any] = {"fallback_to_soft": False} if has_fallback else {}
    lock = filelock.FileLock(path, blocking=wait, **options)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(errno.EWOULDBLOCK, "It is locked", str(path)) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
            raise
        if not wait:
            logging.getLogger("torch_offshell").warning(
                "%s cannot be locked on this file system, so see to it that no second process "
                "writes there.",
                path.parent,
            )
    try:
        yield
    finally:
        lock.release()
