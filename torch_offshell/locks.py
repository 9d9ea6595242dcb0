"""A lock on a file, also where the file system has no locks.

filelock serves only on Windows. Where `flock` is missing, some of its releases wait for ever, and
others fall back on a file whose mere presence locks, and which outlives a kill.
"""

import errno
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def held(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock, which the system releases however the process ends.

    Unless it may `wait`, raise BlockingIOError if another process holds it. Where locking is not
    supported, as on some NFS mounts, go on without.
    """
    if sys.platform == "win32":
        import filelock

        try:
            lock = filelock.FileLock(path).acquire(timeout=-1 if wait else 0)
        except filelock.Timeout:
            raise BlockingIOError(errno.EWOULDBLOCK, "It is locked", str(path)) from None
        with lock:
            yield
        return
    import fcntl

    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            if not wait:
                logging.getLogger("torch_offshell").warning(
                    "%s cannot be locked on this file system, so see to it that no second process "
                    "writes there.",
                    path.parent,
                )
        yield
