"""The studies that come with the package. Each file's first line says what it is."""

from pathlib import Path

from torch_offshell.errors import InputError, unknown

_HOW_TO_EDIT = """
# Any flag of `offshell run --help` can be set in this file, above the first [table].
# A parameter takes a value, a list [a, b] or a range "first:last:count". For example:
#   method = ["free", "projected"]     compares two methods
#   accuracy = 1e-6                    lets each member choose its steps
#   snapshots = "0:1:5"                writes the fields at five times
"""


def bundled_studies() -> dict[str, Path]:
    """Return each study's file by its name."""
    return {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}


def summary_of(file: Path) -> str:
    """Return a study's first line."""
    return file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def copy_study(name: str, target: Path | None) -> Path:
    """Copy a study to a new file, with a note on editing it, and return that file."""
    studies = bundled_studies()
    if name.lower() not in studies:
        raise unknown("study", name, studies)
    source = studies[name.lower()]
    target = target or Path(source.name)
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(source.read_text(encoding="utf-8") + _HOW_TO_EDIT)
    except FileExistsError:
        raise InputError(f"{target} exists already, and is never overwritten.") from None
    except OSError as error:
        raise InputError(f"Cannot create {target}: {error.strerror}.") from None
    return target
