"""Writing a file so that it is never seen half done, and the versions of the stored formats."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torch_offshell.errors import InputError

FORMAT = 3
"""The version in which study files, runs, checkpoints and slice files are written."""

PathLike = str | os.PathLike[str]


def require_format(version: object, path: Path) -> None:
    """Refuse a file that a later release wrote."""
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has the format version {version}, but this release reads up to {FORMAT}. "
            "Upgrade torch-offshell."
        )


@contextmanager
def replacing(path: Path, keep_suffix: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is safely on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial{path.suffix * keep_suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_new_file(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse a path that exists, or that ends otherwise."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}.")
    if path.exists():
        raise InputError(f"{path} exists already, and is never overwritten. Choose another name.")


def write_text(path: Path, text: str) -> None:
    """Replace a text file in one step."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def remove_partial_files(folder: Path) -> None:
    """Clear what a killed process left half written. The caller must hold the run's lock."""
    for partial in folder.rglob(".*.partial"):
        partial.unlink()
