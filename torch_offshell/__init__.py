"""Evolve ensembles of spacetimes, with or without matter, and dictate how the constraints evolve.

The public API is what `__all__` lists. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_offshell.version import __version__ as __version__

if TYPE_CHECKING:
    from torch_offshell.errors import InputError, Stopped
    from torch_offshell.evolution.evolve import Evolution, evolve
    from torch_offshell.evolution.first_class import evolve_system
    from torch_offshell.evolution.initial.inspection import Inspection, check
    from torch_offshell.evolution.initial.projection import Projection, project
    from torch_offshell.io.reading import Run, load_run
    from torch_offshell.io.report.page import report
    from torch_offshell.io.report.plot import plot
    from torch_offshell.io.slices.reading import read_slice
    from torch_offshell.io.slices.writing import write_slice
    from torch_offshell.numerics.solvers.public import GmresResult, gmres
    from torch_offshell.observables.measure import measure
    from torch_offshell.relativity.gauges.bona_masso import BonaMasso
    from torch_offshell.relativity.geometry import Geometry
    from torch_offshell.relativity.laws import decay, diffusion, dilution, frozen
    from torch_offshell.relativity.matter.matter import Matter
    from torch_offshell.relativity.slices.slice import Slice
    from torch_offshell.spacetimes.initial_data import initial_data
    from torch_offshell.study.commands import resume, run
    from torch_offshell.study.convergence import converge
    from torch_offshell.study.search import search
__all__ = [
    "BonaMasso",
    "Evolution",
    "Geometry",
    "GmresResult",
    "InputError",
    "Inspection",
    "Matter",
    "Projection",
    "Run",
    "Slice",
    "Stopped",
    "check",
    "converge",
    "decay",
    "diffusion",
    "dilution",
    "evolve",
    "evolve_system",
    "frozen",
    "gmres",
    "initial_data",
    "load_run",
    "measure",
    "plot",
    "project",
    "read_slice",
    "report",
    "resume",
    "run",
    "search",
    "write_slice",
]

# Names are imported on first use, so that `offshell --help` does not wait for PyTorch.
_MODULES = {
    "errors": ("InputError", "Stopped"),
    "io.report.plot": ("plot",),
    "study.convergence": ("converge",),
    "evolution.evolve": ("Evolution", "evolve"),
    "evolution.first_class": ("evolve_system",),
    "evolution.initial.inspection": ("Inspection", "check"),
    "evolution.initial.projection": ("Projection", "project"),
    "io.reading": ("Run", "load_run"),
    "io.report.page": ("report",),
    "io.slices.reading": ("read_slice",),
    "io.slices.writing": ("write_slice",),
    "numerics.solvers.public": ("GmresResult", "gmres"),
    "relativity.gauges.bona_masso": ("BonaMasso",),
    "observables.measure": ("measure",),
    "relativity.geometry": ("Geometry",),
    "relativity.laws": ("decay", "diffusion", "dilution", "frozen"),
    "relativity.matter.matter": ("Matter",),
    "relativity.slices.slice": ("Slice",),
    "spacetimes.initial_data": ("initial_data",),
    "study.search": ("search",),
    "study.commands": ("resume", "run"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
