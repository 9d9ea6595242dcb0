"""The eigenmodes of the Laplacian that vanish on the walls, within a band."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import to_device, to_host
from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.domain import along_axis
from torch_offshell.numerics.domain.separable import Separable
from torch_offshell.numerics.domain.walled import Slab, Sphere


class _Modes(NamedTuple):
    analysis: Tensor
    synthesis: Tensor
    k_squared: Tensor


def _between_walls(domain: Slab, is_vector: bool) -> _Modes:
    """Diagonalise ∂² on the interior nodes. On a sphere it is the radial part of ∇² or of ∇ ∇·."""
    axis = domain.x
    second = axis.matrix @ axis.matrix
    if isinstance(domain, Sphere):
        even, divergence = axis.matrix, domain.odd_x.matrix + torch.diag(2 / axis.nodes)
        second = even @ divergence if is_vector else divergence @ even
    values, vectors = np.linalg.eig(-to_host(second[axis.interior, axis.interior]))
    # A stretched ball has a few complex pairs. Their two parts span the same plane.
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    inside = np.eye(axis.count)[axis.interior]
    parts = np.linalg.inv(vectors) @ inside, inside.T @ vectors, np.abs(values)
    return _Modes(*(to_device(part, second) for part in parts))


def _periodic(band: Band, index: int) -> _Modes:
    axis = band.domain.axes[index]
    modes = axis.arange(band.highest[index] + 1)
    rows = axis.analysis(modes).flatten(0, 1)[1:].clone()
    rows[0] = 1 / axis.count  # In place of the sine of mode 0.
    k = modes.repeat_interleave(2)[1:] * (2 * math.pi / axis.length)
    return _Modes(rows, rows.T * axis.count, k.square())


class DirichletModes:
    """Those of a scalar, or of a vector's components. `k_squared` has each axis's eigenvalues."""

    def __init__(self, band: Band, is_vector: bool) -> None:
        domain = band.domain
        assert isinstance(domain, Slab), "It has walls."
        modes = {0: _between_walls(domain, is_vector)}
        modes |= {index: _periodic(band, index) for index in domain.varying[1:]}
        zero = domain.arange(0, 1)
        self.k_squared = [
            along_axis(modes[i].k_squared if i in modes else zero, i) for i in range(3)
        ]
        counts = [each.numel() for each in self.k_squared]
        self.analyse = Separable(
            {i: m.analysis for i, m in modes.items()}, [*domain.shape], domain.native
        )
        self.synthesise = Separable(
            {i: m.synthesis for i, m in modes.items()}, counts, domain.native
        )
