"""The elliptic solver of a slab, a shell and a ball.

Φ and W_a vanish on the walls, and (14) is imposed at the interior nodes. There is no uniform mode,
so nothing is obstructed.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torch_offshell.numerics.domain.band import Band
from torch_offshell.numerics.domain.dirichlet import DirichletModes
from torch_offshell.numerics.domain.walled import Slab, Sphere
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.relativity.correction.extended import ExtendedConstraints
from torch_offshell.relativity.correction.solver import (
    ELLIPTIC_SOLVERS,
    Corrected,
    EllipticSolver,
    Options,
)
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import SLOTS

_TAU = 6
"""τ = 6 K Φ adds 8 K² to the -8 D² of (14a), which an expansion would drive to zero."""


@lru_cache(maxsize=16)
def _modes(band: Band, is_vector: bool) -> DirichletModes:
    with torch.inference_mode(False), torch.no_grad():
        return DirichletModes(band, is_vector)


class WallSolver(EllipticSolver):
    """GMRES works on values at the nodes. P inverts each unknown's Laplacian in its eigenmodes.

    The rows are divided by the local g^aa, so that P is right for short waves in any metric.
    """

    def __init__(self, stage: Stage, options: Options) -> None:
        domain, band, local = stage.domain, stage.system.band, stage.curvature.local
        assert isinstance(domain, Slab), "It has walls."
        self._stage, self._band, self._exact = (
            stage,
            band,
            options.is_exact or isinstance(domain, Sphere),
        )
        self._operator, self._tau = ExtendedConstraints(stage), _TAU * local.trace_K
        self._modes = _modes(band, False), _modes(band, isinstance(domain, Sphere))
        inverse = stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2).T.reshape(3, -1, 1, 1, 1)
        shares = [local.inverse[SLOTS[a][a]] / inverse[a] for a in domain.varying]
        self._weights = domain.interior * len(shares) / sum(shares)
        K_squared = (local.trace_K.square() * self._weights).flatten(1).mean(1)
        of_Phi, of_W = ([inverse[a] * each.k_squared[a] for a in range(3)] for each in self._modes)
        self._of_Phi = 1 / (8 * sum(of_Phi) + 8 * K_squared.view(-1, 1, 1, 1))
        self._of_W = -1 / torch.stack([sum(of_W) + own / 3 for own in of_W])
        # A change of K_ab does k0 times as much to M_a, and K times as much to H.
        stretch = (1 + K_squared / stage.lowest_k_squared)[:, None] * inverse.view(3, -1).T
        self.row_scales = torch.nn.functional.pad(stretch.sqrt(), (1, 0), value=1.0)[:, :, None]
        self._latest: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None

    def restricted(self, source: Tensor) -> Tensor:
        """Return its weighted values at the interior nodes, within the band."""
        return self._band.filter(source * self._weights).flatten(2).transpose(0, 1)

    def length(self, restricted: Tensor) -> Tensor:
        """Return their r.m.s."""
        rows = self._as_rows(restricted)
        return torch.linalg.vector_norm(rows, dim=1) / restricted.shape[2] ** 0.5

    def solve(
        self,
        old_rates: Tensor | None,
        restricted: Tensor,
        gmres: Solver,
        guess: Guess | None = None,
        is_repeat: bool = False,
    ) -> Corrected:
        """Return the rates with the terms added."""
        solution = gmres(lambda y: self._respond(y)[0], self._as_rows(restricted), guess)
        _, unknowns, flux = self._respond(solution.x)
        rates = self._stage.domain.regular(self._operator.correct(old_rates, unknowns, flux))
        return Corrected(rates, SolveReport.of(solution), torch.zeros_like(solution.x[:, 0]))

    def _as_rows(self, restricted: Tensor) -> Tensor:
        return (restricted * self.row_scales).flatten(1)

    def _respond(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # GMRES ends by applying the operator to its solution, which is what the correction needs.
        if not (self._latest and self._latest[0] is y):
            self._latest = y, self._response(y)
        return self._latest[1]

    @repeated
    def _response(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows of L P y, and the unknowns with their flux."""
        domain, (scalar, vector) = self._stage.domain, self._modes
        rows = (y.view(len(y), 4, -1) / self.row_scales).transpose(0, 1).unflatten(2, domain.shape)
        Phi = scalar.synthesise(scalar.analyse(rows[:1]) * self._of_Phi)
        W = vector.synthesise(vector.analyse(rows[1:]) * self._of_W)
        result, flux = self._operator.apply(unknowns := torch.cat([Phi, W, self._tau * Phi]))
        if self._exact:
            change = domain.regular(self._operator.correct(None, unknowns, flux))
            result = self._stage.constraint_tangent(self._band.filter(change))
        return self._as_rows(self.restricted(result)), unknowns, flux


for _kind in ("slab", "shell", "ball"):
    ELLIPTIC_SOLVERS.add(_kind, WallSolver)
