"""What only a GPU can show. `doctor` runs these there. They have never been run on one."""

import time
from collections.abc import Callable
from typing import Any

import torch

from torch_offshell.evolution.evolve import evolve
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.spacetimes.initial_data import initial_data

Check = Callable[[torch.device, str], tuple[bool, str]]
"""Given the device and the setting `compile`, it says whether all is well, and what it saw."""

_ROUND_OFF, _OF_SOLVES, _TIMED_POINTS = 1e-12, 1e-6, 20
_FEATURES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "a slab": ({"n": 8, "space": "slab"}, {"slicing": "harmonic"}),
    "a shell": ({"name": "black-hole", "n": 12}, {}),
    "log_metric": ({"name": "gowdy-collapsing"}, {"log_metric": True}),
    "chosen grids": ({"n": 12}, {"n": "auto", "method": "projected"}),
}


def _resampling(device: torch.device, compile: str) -> tuple[bool, str]:
    """cuFFT leaves the result undefined unless a Nyquist mode is real."""
    field = torch.arange(12**3, dtype=torch.float64).square().sin().view(12, 12, 12)
    off = float(
        (resample(field.to(device), (8, 10, 16)).cpu() - resample(field, (8, 10, 16))).abs().max()
    )
    return off < _ROUND_OFF, f"a rough field on another grid is {off:.0e} from the CPU's"


def _features(device: torch.device, compile: str) -> tuple[bool, str]:
    def final(
        where: Any, compile: str, data: dict[str, Any], options: dict[str, Any]
    ) -> torch.Tensor:
        own = {key: value for key, value in data.items() if key != "name"}
        first = initial_data(data.get("name", "paper"), device=where, **own)
        return evolve(first, t_end=0.02, dt=0.02, compile=compile, **options).final.g.cpu()

    off = {}
    for name, case in _FEATURES.items():
        wanted = final("cpu", "off", *case)
        off[name] = float((final(device, compile, *case) - wanted).abs().max() / wanted.abs().max())
    listed = ", ".join(f"{value:.0e} with {name}" for name, value in off.items())
    return all(value < _OF_SOLVES for value in off.values()), f"g is off the CPU's by {listed}"


def _batches(device: torch.device, compile: str) -> tuple[bool, str]:
    """A GPU chooses its kernels, and the order of its sums, by the size of the batch."""
    alone, together = (
        evolve(initial_data(n=12, A=values, device=device), t_end=0.2, compile=compile).final.g[0]
        for values in ([0.02], [0.02, 0.05, -0.02])
    )
    off = float((alone - together).abs().max())
    return off < _ROUND_OFF, f"a member alone is {off:.0e} from the same among others"


def _compiling(device: torch.device, compile: str) -> tuple[bool, str]:
    """`auto` can only guess when `torch.compile` repays itself, so this measures it."""
    data, steps = initial_data(n=_TIMED_POINTS, A=[0.02] * 8, device=device), 5

    def seconds(choice: str) -> float:
        start = time.perf_counter()
        evolve(data, t_end=0.04 * steps, compile=choice).final.g.sum().item()
        return time.perf_counter() - start

    _, eager, compiled = map(seconds, ("on", "off", "on"))
    return True, f"a step of 8 members takes {compiled / eager:.2f} of its eager time once compiled"


DEVICE_CHECKS: dict[str, Check] = {
    "resample": _resampling,
    "features": _features,
    "batches": _batches,
    "compiling": _compiling,
}
