"""A short proof that this machine gives the right numbers, and how fast it does."""

import platform
import time
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import torch

from torch_offshell.errors import InputError
from torch_offshell.evolution.control.schedule import chunk_size, compile_choice
from torch_offshell.evolution.evolve import Evolution, evolve
from torch_offshell.numerics.device import choose_device
from torch_offshell.numerics.kernels.cache import cache_folder
from torch_offshell.numerics.kernels.compiler import find_compiler
from torch_offshell.numerics.kernels.recorder import is_tested_torch
from torch_offshell.numerics.limits import memory_left, usable_cores
from torch_offshell.numerics.memory import free_device_memory, gigabytes
from torch_offshell.spacetimes.initial_data import initial_data
from torch_offshell.study.device_checks import DEVICE_CHECKS
from torch_offshell.version import __version__

_T_END, _STEPS, _POINTS, _MOST_MEMBERS = 0.4, 10, 20, 64
_AGREEMENT = 1e-6
"""The solves' tolerance, within which two devices may differ."""
REFERENCE_L2_H = {
    "free": 6.731325783e-4,
    "paper": 1.137863074e-4,
    "discrete": 1.137862931e-4,
    "projected": 1.137781798e-4,
}
"""L2 H of the paper's data at t = 0.4, from the CPU without compilation."""


class Finding(NamedTuple):
    """A line of the report."""

    text: str
    is_good: bool = True


def examine(device: str, compile: str) -> Iterator[Finding]:
    """Describe the machine, and then run each method on the device."""
    chosen = choose_device(device)
    compile_choice(compile, chosen.type, 0)
    yield from _description(chosen)
    checks = {name: partial(_trial, name, value) for name, value in REFERENCE_L2_H.items()}
    for name, check in (checks | (DEVICE_CHECKS if chosen.type == "cuda" else {})).items():
        try:
            is_good, text = check(chosen, compile)
        except Exception as error:  # Whatever went wrong belongs in the report.
            is_good, text = False, f"{type(error).__name__}: {error}"[:1000]
        yield Finding(f"{name:10}{'ok' if is_good else 'FAILED'}: {text}", is_good)


def _description(device: torch.device) -> Iterator[Finding]:
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "scipy"))
    python = f"Python {platform.python_version()}"
    name = platform.machine()
    if device.type == "cuda":
        free = gigabytes(free_device_memory(device))
        name = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, {free} free"
    limit, left = min(memory_left().items(), key=lambda item: item[1])
    lines = {
        "versions": f"torch-offshell {__version__}, {versions}, {python}",
        "torch": "this release was tested"
        if is_tested_torch()
        else "this release was never tested",
        "system": platform.platform(),
        "device": f"{device} ({name})",
        "compiler": find_compiler() or "none, so the CPU's runs are slower",
        "cores": f"{usable_cores()} for this job; PyTorch has {torch.get_num_threads()} threads",
        "memory": f"{gigabytes(left)} free within {limit}",
    }
    yield from (Finding(f"{label:10}{text}") for label, text in lines.items())
    try:
        yield Finding(f"{'cache':10}{cache_folder()}")
    except (OSError, InputError) as error:
        yield Finding(f"{'cache':10}FAILED: {error}", False)


def _trial(method: str, reference: float, device: torch.device, compile: str) -> tuple[bool, str]:
    members = min(chunk_size(_POINTS**3, device), _MOST_MEMBERS)

    def run(count: int, where: Any, compile: str) -> Evolution:
        data = initial_data("paper", n=_POINTS, A=[0.02] * count, device=where)
        return evolve(data, t_end=_T_END, method=method, compile=compile)

    plain = run(1, "cpu", "off")
    run(members, device, compile)
    start = time.perf_counter()
    result = run(members, device, compile)
    rate = members * _STEPS / (time.perf_counter() - start)
    from_cpu = float((result.final.g.cpu() - plain.final.g).abs().max())
    from_reference = float((result.l2_h[:, -1] / reference - 1).abs().max())
    is_good = from_cpu < _AGREEMENT and from_reference < _AGREEMENT
    return is_good, (
        f"g is {from_cpu:.0e} from the plain CPU's, L2 H {from_reference:.0e} from the reference; "
        f"{rate:,.0f} member-steps a second on 20³"
    )
