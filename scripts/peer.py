"""Drives pynr, an independent finite-difference ADM code, on one of our slices."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pynr import Simulation

from torch_offshell import Slice

_ROWS, _COLUMNS = np.triu_indices(3)


class Peer:
    """A periodic pynr simulation with RK4, a static gauge and no dissipation."""

    def __init__(
        self, data: Slice, dt: float, folder: Path, extra: dict[str, Any] | None = None
    ) -> None:
        settings = {
            "ADMBase::evolution_method": "ADMEvolve",
            "Time::timestep_method": "given",
            "Time::timestep": dt,
            "IO::out_dir": str(folder.resolve()),
        }
        for axis, count, period in zip("xyz", data.n, data.box, strict=True):
            bounds = {f"{axis}min": 0.0, f"{axis}max": period, f"d{axis}": period / count}
            for name, value in (bounds | {f"periodic_{axis}": True}).items():
                settings[f"CoordBase::{name}"] = value
        self._simulation = simulation = Simulation.from_string(
            'ActiveThorns = "ADMBase ADMEvolve MoL IOHDF5"',
            overrides=settings | (extra or {}),
            verbose=False,
        )
        g, K, alpha, beta = (f[0].cpu().numpy() for f in (data.g, data.K, data.alpha, data.beta))
        variables = np.concatenate([g[_ROWS, _COLUMNS], K[_ROWS, _COLUMNS], alpha[None], beta])
        ghosts = simulation.grid.nghost
        # pynr keeps the endpoint as well as its ghost points.
        padded = np.pad(variables, [(0, 0)] + [(ghosts, ghosts + 1)] * 3, mode="wrap")
        self._variables = simulation.thorn("ADMBase").U
        self._period = (slice(None), *(slice(ghosts, ghosts + count) for count in data.n))
        self._variables[:] = padded
        simulation.schedule.run("OUTPUT")

    def step(self, count: int) -> None:
        """Take some steps."""
        for _ in range(count):
            self._simulation.step()

    def fields(self) -> NDArray[np.float64]:
        """Return (g, K) as (2, 3, 3, nx, ny, nz)."""
        stored = self._variables[self._period][:12]
        full = np.empty((2, 3, 3, *stored.shape[1:]))
        full[:, _ROWS, _COLUMNS] = full[:, _COLUMNS, _ROWS] = stored.reshape(
            2, 6, *stored.shape[1:]
        )
        return full
