"""Set up .venv with nothing but Python, and then run a command in it.

    python3 scripts/start.py offshell run paper
    python3 scripts/start.py pytest

The first call installs the package. A later one installs only what a new command needs.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
TESTED_TORCH = "torch==2.13.0"
EXTRAS = {"offshell": "", "tensorboard": "", "ruff": "[lint,test]", "mypy": "[lint,test]"}


def install(extras: str) -> None:
    """Install the package with these extras, unless that was done for this pyproject.toml."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing torch-offshell{extras} into {ENVIRONMENT} ...", flush=True)
    if not shutil.which("pip", path=PROGRAMS):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [PROGRAMS / "python", "-m", "pip", "install", "--quiet"]
    if subprocess.call([*pip, TESTED_TORCH, "--editable", f".{extras}"], cwd=ROOT):
        sys.exit("The installation failed: see pip's message above.")
    stamp.touch()


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is what runs on any Python)
        sys.exit("torch-offshell needs Python 3.11 or later.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    install(EXTRAS.get(sys.argv[1], "[test]"))
    program = shutil.which(sys.argv[1], path=PROGRAMS) or sys.exit(
        f"No {sys.argv[1]} in {PROGRAMS}."
    )
    if os.name == "nt":
        sys.exit(subprocess.call([program, *sys.argv[2:]]))
    os.execv(program, [program, *sys.argv[2:]])  # So that signals reach the command itself.
