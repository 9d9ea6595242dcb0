"""Claiming a run's folder: nothing is overwritten, and only one process writes."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torch_offshell.errors import InputError
from torch_offshell.locks import held

_LOCK = ".lock"


def require_unused(folder: Path) -> None:
    """Refuse a folder that holds anything, and a path that cannot become a folder."""
    existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} exists and is not a folder. Choose another --out.")
    if (folder / "study.toml").exists():
        raise InputError(
            f"{folder} already holds a run, and is never overwritten. Choose another --out, or "
            "continue it with offshell resume."
        )
    if existing == folder and any(not item.name.startswith(".") for item in folder.iterdir()):
        raise InputError(f"{folder} exists and is not empty. Choose another --out.")


def create(out: str | None, name: str) -> Path:
    """Make the folder `out`, or else a new one in runs/."""
    stamp = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count():
        folder = Path(out) if out else Path("runs", f"{stamp}-{attempt}" if attempt else stamp)
        try:
            folder.mkdir(parents=True, exist_ok=bool(out))
            break
        except OSError as error:
            if out or not folder.is_dir():
                raise InputError(f"Cannot create {folder}: {error.strerror}.") from None
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the run's lock. The system releases it when the process ends, however it ends."""
    with ExitStack() as stack:
        try:
            stack.enter_context(held(folder / _LOCK, wait=False))
        except BlockingIOError:
            raise InputError(
                f"Another process is writing {folder}. Wait for it, or stop it."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
        yield
