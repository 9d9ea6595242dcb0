"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

    python3 scripts/lowest.py [pytest's arguments]

The environment is made in .venv-lowest, and is used again if it is there.
"""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv-lowest"


def lowest_requirements() -> list[str]:
    """Return those of the package and of its tests, each pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [project["optional-dependencies"][k] for k in ("cluster", "openpmd", "xarray", "test")]
    wanted = (each for group in (project["dependencies"], *extras) for each in group)
    return [each.replace(">=", "==", 1) for each in wanted if not each.startswith(project["name"])]


if __name__ == "__main__":
    venv.create(ENVIRONMENT, with_pip=True, symlinks=True)
    python = ENVIRONMENT / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", *lowest_requirements(), "--editable", "."]
    tests = [python, "-m", "pytest", "-n", "2", "--dist", "worksteal", *sys.argv[1:]]
    sys.exit(subprocess.call(install, cwd=ROOT) or subprocess.call(tests, cwd=ROOT))
