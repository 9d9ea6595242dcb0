"""What is kept of a batch's latest slices besides their norms."""

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.device import Array
from torch_offshell.numerics.grid import Grid
from torch_offshell.numerics.spectra import shell_spectrum
from torch_offshell.relativity.geometry import Curvature

SPECTRA = ("violation", "fields")
_MOST_PIXELS = 96


def portray(grid: Grid, state: Tensor) -> tuple[Array, Array]:
    """Return the `SPECTRA`, (member, spectrum, shell), and H on a plane, (member, width, height).

    The plane goes through the origin, across the grid's two longest axes.
    """
    constraints = Curvature(grid, state[:12]).constraints
    spectra = torch.stack([shell_spectrum(constraints), shell_spectrum(state[:12])], dim=1)
    across = max(range(3), key=lambda axis: (-grid.shape[axis], axis))
    plane = constraints[0].select(1 + across, 0)
    width, height = (1 + (count - 1) // _MOST_PIXELS for count in plane.shape[1:])
    return spectra.cpu().numpy(), np.array(plane[:, ::width, ::height].cpu().numpy())
