"""The folder of compiled code. What is in it gets executed, so only its owner may write to it."""

import os
import stat
import threading
from collections.abc import Callable
from pathlib import Path

import platformdirs

from torch_offshell.locks import held


def cache_folder() -> Path:
    """Return the folder, made if need be. Raise PermissionError if others could change it."""
    given = os.environ.get("OFFSHELL_CACHE_DIR")
    folder = Path(given or platformdirs.user_cache_dir("torch-offshell")).expanduser().absolute()
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        missing.mkdir(mode=0o700, exist_ok=True)
    require_private(folder)
    return folder


def require_private(folder: Path) -> None:
    """Refuse a folder that another user owns or can write to, or could swap for another."""
    if os.name != "posix":
        return
    real = folder.resolve()
    for path in (real, *real.parents):
        status = path.stat()
        # In a sticky folder, such as /tmp, only its owner can replace what is already there.
        is_sticky = path != real and status.st_mode & stat.S_ISVTX
        is_shared = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
        )
        owners = (os.geteuid(),) if path == real else (os.geteuid(), 0)
        if status.st_uid not in owners or (is_shared and not is_sticky):
            raise PermissionError(
                f"others can write to {path}, so no compiled code is kept in {folder}. Run chmod "
                "go-w on it, or set OFFSHELL_CACHE_DIR to a folder of your own"
            )


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of the same name, and make folders writable by it."""
    import grp
    import pwd

    try:
        entry, user = grp.getgrgid(group), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return entry.gr_name == user and not set(entry.gr_mem) - {user}


def stored_file(name: str, write: Callable[[Path], object]) -> Path:
    """Return a file of the folder. If it is missing, one process writes it while the rest wait."""
    path = cache_folder() / name
    if not path.is_file():
        with held(path.with_suffix(".lock")):
            if not path.is_file():
                partial = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.partial")
                write(partial)
                partial.chmod(0o700)
                partial.replace(path)
    return path
