"""What is measured of each member after each step."""

import itertools
from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.numerics.device import Array, to_device, to_host
from torch_offshell.numerics.grid import l2_norm
from torch_offshell.relativity.adm import ExactSolution, Stage
from torch_offshell.relativity.laws import demanded_rates
from torch_offshell.relativity.methods import Equations
from torch_offshell.relativity.tensors import PAIRS

COURANT_LIMIT = 2.3
"""The largest step times frequency. RK4 turns unstable at 2.8."""

RATE_LIMIT = 0.4
"""The largest step times a rate that must be followed accurately: to 1e-4 a step."""


@dataclass
class Vitals:
    """Host arrays with an entry for each member.

    `inside` and `outside` split a norm at the edge of the kept band. `law_rate` is the
    d ln(norm) / dt that the law asks for. `pace` is the least number of steps in a unit of time
    that the geometry needs. `curvature` is the size that a term of H has on this slice.
    """

    l2_h: Array
    l2_m: Array
    inside_h: Array
    inside_m: Array
    outside_h: Array
    outside_m: Array
    law_rate_h: Array
    law_rate_m: Array
    error: Array
    least_minor: Array
    least_det: Array
    greatest_det: Array
    curvature: Array
    pace: Array

    @property
    def violation(self) -> Array:
        """Both norms in one."""
        return np.hypot(self.l2_h, self.l2_m)

    def select(self, mask: NDArray[np.bool_]) -> "Vitals":
        """Return the vitals of some members."""
        return Vitals(*(getattr(self, field.name)[mask] for field in fields(self)))


class Monitor:
    """Measures stages, with one synchronisation each."""

    def __init__(self, equations: Equations, exact: ExactSolution | None) -> None:
        self._equations, self._exact = equations, exact
        band, like = equations.band, equations.band.wave_vectors
        kx, ky, kz = band.largest_wave_numbers
        corners = list(itertools.product([kx], [ky, -ky], [kz, -kz]))
        squares = [[k[a] * k[b] * (1 if a == b else 2) for a, b in PAIRS] for k in corners]
        self._corners = to_device(squares, like)
        self._largest = to_device(band.largest_wave_numbers, like).view(3, 1, 1, 1, 1)
        x, y, z = band.grid.coordinates
        self._roughest = (kx * x + ky * y + kz * z).cos()

    def measure(self, stage: Stage) -> Vitals:
        """Return the vitals of each member."""
        curvature = stage.curvature
        C = curvature.constraints
        inside = self._equations.band.filter(C)
        parts = [C, inside, C - inside]
        norms = torch.stack([torch.linalg.vector_norm(part.flatten(2), dim=2) for part in parts])
        demanded = demanded_rates(self._equations.law, C, stage.geometry)
        growth = torch.linalg.vecdot(C.flatten(2), demanded.flatten(2))
        error = growth.new_full(growth.shape[1:], torch.nan)
        if self._exact:
            error = l_infinity(
                stage.state[:6] - self._exact(stage.members.indices, stage.times)[:6]
            )
        det = curvature.det.flatten(1)
        # With det g > 0, Sylvester's criterion asks for g_xx > 0 and g^zz > 0.
        minors = torch.minimum(curvature.fields[0], curvature.inverse[5]).flatten(1)
        size = curvature.K_squared.flatten(1).mean(1)
        rest = [error, minors.amin(1), det.amin(1), det.amax(1), size, self._pace(stage)]
        host = to_host(torch.cat([norms.flatten(0, 1), growth, torch.stack(rest)]))

        squares = host[:12].reshape(3, 4, -1) ** 2
        squares = np.stack([squares[:, 0], squares[:, 1:].sum(1)], axis=1)
        law_rates = np.stack([host[12], host[13:16].sum(0)]) / np.where(squares[0], squares[0], 1)
        return Vitals(*np.sqrt(squares.reshape(6, -1) / stage.grid.points), *law_rates, *host[16:])

    def _pace(self, stage: Stage) -> Tensor:
        curvature, gauge = stage.curvature, stage.gauge
        k_squared = (self._corners @ curvature.inverse.flatten(1)).amax(0).view_as(curvature.det)
        frequency, expansion = k_squared.sqrt(), curvature.K_squared.abs().sqrt()
        if gauge.has_lapse:
            frequency = frequency * gauge.speed(stage.geometry.alpha)
            expansion = expansion * stage.geometry.alpha.abs()
        if gauge.has_shift:
            frequency = frequency + (stage.geometry.beta.abs() * self._largest).sum(0)
        return torch.maximum(frequency / COURANT_LIMIT, expansion / RATE_LIMIT).flatten(1).amax(1)

    def law_pace(self, stage: Stage) -> Array:
        """Return the steps in a unit of time that the law needs, found by probing it.

        Its response to a uniform change must be accurate; that to the highest kept mode, stable.
        """
        if self._equations.method == "free":
            return np.zeros(len(stage.times))
        C, law = stage.curvature.constraints, self._equations.law
        size = (1e-3 * l2_norm(C)).clamp_min(1e-100).view(-1, 1, 1, 1)
        base = demanded_rates(law, C, stage.geometry)
        paces = []
        for probe, limit in ((size, RATE_LIMIT), (size * self._roughest, COURANT_LIMIT)):
            response = demanded_rates(law, C + probe, stage.geometry) - base
            paces.append(l_infinity(response / size) / limit)
        return to_host(torch.maximum(*paces))


def l_infinity(stacked: Tensor) -> Tensor:
    """Return each member's largest magnitude in (component, member, nx, ny, nz)."""
    return stacked.abs().amax((0, 2, 3, 4))
