"""What the checks share."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import torch_offshell as offshell

WORK = Path("runs", "validation")
ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
faults: list[str] = []


@cache
def _source_digest() -> str:
    package = Path(offshell.__file__).parent
    files = sorted(p for p in package.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def folder_of(name: str, *settings: object) -> Path:
    """Return a folder that belongs to these settings and to the package's source as it is now."""
    digest = hashlib.sha256(repr((_source_digest(), settings)).encode()).hexdigest()
    return WORK / f"{name}-{digest[:10]}"


def study(name: str, bundled: str | None = None, /, **settings: Any) -> offshell.Run:
    """Run a study, or pick up one that the same code began with the same settings."""
    folder = folder_of(name, bundled, settings)
    if (folder / "final.h5").exists():
        return offshell.load_run(folder)
    if (folder / "study.toml").exists():
        return offshell.resume(folder)
    return offshell.run(bundled, out=folder, **settings)


def row(*cells: object) -> str:
    """Format a table's row, with two significant digits for floats."""
    texts = (f"{cell:.1e}" if isinstance(cell, float) and cell else str(cell) for cell in cells)
    return f"| {' | '.join(texts)} |"


def header(*titles: str) -> str:
    """Format a table's head."""
    return f"{row(*titles)}\n{'|---' * len(titles)}|"


def expect(holds: object, claim: str) -> None:
    """Note a claim of the manual that does not hold. A known limit is such a claim too."""
    if not holds:
        faults.append(claim)


def at(run: offshell.Run, column: str, t: float) -> NDArray[np.float64]:
    """Return each member's value at the report time nearest to t."""
    return run.norms[column][:, np.abs(run.t - t).argmin()]


def deviation(norm: Any, t: Any, rate: float = 0.4) -> NDArray[np.float64]:
    """Return each member's largest relative distance from exp(-rate t). A zero start gives 0."""
    norm, t = np.asarray(norm), np.asarray(t)
    starts = norm[:, 0] > 1e-13
    law = np.where(starts, norm[:, 0], 1)[:, None] * np.exp(-rate * t)
    return np.where(starts, np.abs(norm / law - 1).max(axis=1), 0)
