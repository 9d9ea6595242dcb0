"""The studies that come with the package. Each file's first line says what it is."""

from pathlib import Path


def bundled_studies() -> dict[str, Path]:
    """Return each study's file by its name."""
    return {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
