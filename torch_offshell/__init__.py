"""Evolve ensembles of vacuum spacetimes on a 3-torus while dictating how the constraints evolve.

The public API is what `__all__` lists. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_offshell.errors import InputError
    from torch_offshell.evolution.ensemble import Evolution, evolve
    from torch_offshell.evolution.first_class import evolve_system
    from torch_offshell.numerics.gmres import GmresResult, gmres
    from torch_offshell.output.reading import Run, load_run
    from torch_offshell.output.report import report
    from torch_offshell.output.slice_files import read_slice, write_slice
    from torch_offshell.relativity.gauges import BonaMasso
    from torch_offshell.relativity.geometry import Geometry
    from torch_offshell.relativity.inspection import Inspection, check
    from torch_offshell.relativity.laws import decay, diffusion, frozen
    from torch_offshell.relativity.projection import Projection, project
    from torch_offshell.relativity.slices import Slice
    from torch_offshell.spacetimes.catalogue import initial_data
    from torch_offshell.study.commands import resume, run

__version__ = "0.1.0"

__all__ = [
    "BonaMasso",
    "Evolution",
    "Geometry",
    "GmresResult",
    "InputError",
    "Inspection",
    "Projection",
    "Run",
    "Slice",
    "check",
    "decay",
    "diffusion",
    "evolve",
    "evolve_system",
    "frozen",
    "gmres",
    "initial_data",
    "load_run",
    "project",
    "read_slice",
    "report",
    "resume",
    "run",
    "write_slice",
]

# Names are imported on first use, so that `offshell --help` does not wait for PyTorch.
_MODULES = {
    "errors": ("InputError",),
    "evolution.ensemble": ("Evolution", "evolve"),
    "evolution.first_class": ("evolve_system",),
    "numerics.gmres": ("GmresResult", "gmres"),
    "output.reading": ("Run", "load_run"),
    "output.report": ("report",),
    "output.slice_files": ("read_slice", "write_slice"),
    "relativity.gauges": ("BonaMasso",),
    "relativity.geometry": ("Geometry",),
    "relativity.inspection": ("Inspection", "check"),
    "relativity.laws": ("decay", "diffusion", "frozen"),
    "relativity.projection": ("Projection", "project"),
    "relativity.slices": ("Slice",),
    "spacetimes.catalogue": ("initial_data",),
    "study.commands": ("resume", "run"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
