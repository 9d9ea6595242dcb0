"""The linear system L u = Λ on a torus, with its uniform modes bordered, and its solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.numerics.kernels.sums import length
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.correction.extended import ExtendedConstraints
from torch_offshell.relativity.correction.solver import (
    ELLIPTIC_SOLVERS,
    Corrected,
    EllipticSolver,
    Options,
)
from torch_offshell.relativity.correction.torus.uniform import MOMENTUM_FADE, momentum_sensitivity
from torch_offshell.relativity.correction.torus.unknowns import (
    PaperUnknowns,
    SharedUnknowns,
    UnknownsMap,
)
from torch_offshell.relativity.stage import Stage


class _Response(NamedTuple):
    """What some unknowns do: their fields and flux, their rows of the system, the means of L u."""

    unknowns: Tensor
    flux: Tensor
    rows: Tensor
    means: Tensor


def _band(stage: Stage) -> FourierBand:
    assert isinstance(stage.system.band, FourierBand), "It is a torus."
    return stage.system.band


class TorusSolver(EllipticSolver):
    """Solves within a band of modes.

    GMRES works on y, with u = P y and P the map `unknowns`, so that its residual is the true one.
    """

    def __init__(
        self,
        operator: LinearisedConstraints,
        band: FourierBand,
        unknowns: UnknownsMap,
        is_exact: bool = False,
    ) -> None:
        self._stage, self._band, self._operator, self._exact = (
            operator.stage,
            band,
            operator,
            is_exact,
        )
        self.unknowns, self.row_scales = unknowns, unknowns.row_scales
        self._latest: tuple[Tensor, _Response] | None = None

    @classmethod
    def shared(
        cls, stage: Stage, options: Options, band: FourierBand | None = None
    ) -> "TorusSolver":
        """Return the solver that shares H between Φ and τ, and is never singular."""
        operator, band = ExtendedConstraints(stage), band or _band(stage)
        return cls(operator, band, SharedUnknowns(operator, band, options), options.is_exact)

    @classmethod
    def of_paper(cls, stage: Stage, options: Options, first: UnknownsMap | None) -> "TorusSolver":
        """Return the solver on the whole grid. In vacuum it has the paper's unknowns alone.

        It then borrows the P of the step's `first` stage.
        """
        band = _band(stage).whole
        if stage.system.kinds:
            return cls.shared(stage, options, band)
        operator = LinearisedConstraints(stage)
        if first is None:
            return cls(operator, band, PaperUnknowns(operator, band, options.preconditioner))
        solver = cls(operator, band, first)
        # A stage whose metric has degenerated must fail, as it would in building its own P.
        is_metric = stage.curvature.local.det.flatten(1).amin(1).view(-1, 1, 1) > 0
        solver.row_scales = solver.row_scales.where(is_metric, torch.nan)
        return solver

    def restricted(self, source: Tensor) -> Tensor:
        """Return its coefficients."""
        return self._band.analyse(source)

    def length(self, restricted: Tensor) -> Tensor:
        """Return the norm of the rows."""
        return length(self._as_rows(restricted))

    def solve(
        self,
        old_rates: Tensor | None,
        restricted: Tensor,
        gmres: Solver,
        guess: Guess | None = None,
        is_repeat: bool = False,
    ) -> Corrected:
        """A repeat does not drive the mean of M_a again."""
        b, means, sizes = self._split(restricted)
        is_driven = not (is_repeat or self.unknowns.solves_mean_momentum)
        driven = self._drive_mean_momentum(means, b, sizes, gmres) if is_driven else None
        if driven:
            b, means = b - driven.rows, means - driven.means
        solution = gmres(self._apply, b, guess, self.unknowns.second_level())
        unknowns, flux, _, met = self._respond(solution.x)
        flux = flux + driven.flux if driven else flux
        rates, unmet, *checks = self._corrected(old_rates, solution.x, unknowns, flux, means, met)
        return Corrected(rates, SolveReport.of(solution, *checks), unmet)

    @repeated
    def _split(self, restricted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows, the means, and the lengths of the mean of M_a and of the rows."""
        b, means = self._as_rows(restricted), restricted[:, :, 0].clone()
        of_M = means[:, 1:] * self.row_scales[:, 1:, 0]
        return b, means, torch.stack([length(of_M), length(b)])

    @repeated
    def _corrected(
        self,
        old_rates: Tensor | None,
        x: Tensor,
        unknowns: Tensor,
        flux: Tensor,
        wanted: Tensor,
        met: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the rates, what is unmet of the means, the obstruction, and who is singular."""
        # Any rest of the mean of H beyond the slack is the solver's residual, not an obstruction.
        s, left = x[:, 0], (wanted - met).detach()
        unmet = s * self.unknowns.slack
        left[:, 0] = unmet.detach()
        rates = self._operator.correct(old_rates, unknowns, flux)
        return rates, unmet, length(left), self.unknowns.is_singular(s)

    def _as_rows(self, field_hat: Tensor) -> Tensor:
        scaled = field_hat * self.row_scales
        if not self.unknowns.solves_mean_momentum:
            scaled[:, 1:, 0] = 0
        return scaled.flatten(1)

    def _apply(self, y: Tensor) -> Tensor:
        return self._respond(y).rows

    def _respond(self, y: Tensor) -> _Response:
        # GMRES ends by applying the operator to its solution, which is what the correction needs.
        if self._latest and self._latest[0] is y:
            return self._latest[1]
        self._latest = None  # Frees the last response before the next is made.
        self._latest = y, self._response(y)
        return self._latest[1]

    @repeated
    def _response(self, y: Tensor) -> _Response:
        y_hat = y.view(y.shape[0], 4, -1)
        unknowns, flux, result_hat = self._operate(self.unknowns(y_hat))
        means = result_hat[:, :, 0].clone()
        self.unknowns.border_(result_hat, y_hat)
        return _Response(unknowns, flux, self._as_rows(result_hat), means)

    def _operate(self, unknowns_hat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        unknowns = self._band.synthesise(unknowns_hat)
        result, flux = self._operator.apply(unknowns)
        if self._exact:
            change = self._operator.correct(None, unknowns, flux)
            result = self._stage.constraint_tangent(self._band.filter(change))
        return unknowns, flux, self._band.analyse(result)

    def _drive_mean_momentum(
        self, means: Tensor, b: Tensor, sizes: Tensor, solver: Solver
    ) -> _Response | None:
        """Return the response to a uniform W that meets the source on the mean of M_a.

        Symmetric data makes no such source, and a metric without waves is insensitive to it. Both
        are spared the work, unless their derivative is wanted.
        """
        of_M, whole = to_host(sizes)
        if not (b.requires_grad or (of_M > solver.tolerance * whole).any()):
            return None
        curvature, matters = self._stage.curvature, sizes[0] > solver.tolerance * sizes[1]
        sensitivity, uncertainty = momentum_sensitivity(
            curvature, self._band, self.unknowns.fourier
        )
        fade = MOMENTUM_FADE * self._stage.lowest_k_squared
        matters &= sensitivity.diagonal(dim1=1, dim2=2).sum(1) > (solver.tolerance**2) * fade
        if not (b.requires_grad or to_host(matters).any()):
            return None
        # The other modes move this mean too. To leading order their y is b.
        wanted = (means - self._respond(b).means)[:, 1:]
        wanted = wanted - wanted.detach() * ~matters[:, None]
        identity = self._band.domain.identity(3)
        if (
            self.unknowns.has_uncertainty
        ):  # Where S is less than its uncertainty, W fades to nothing.
            fade, wanted = (fade + uncertainty) ** 2, (sensitivity * wanted[:, None]).sum(2)
            sensitivity = sensitivity @ sensitivity
        faded = sensitivity + fade.view(-1, 1, 1) * identity
        unknowns_hat = b.new_zeros(len(b), 5, b.shape[1] // 4)
        unknowns_hat[:, 1:4, 0] = -torch.linalg.solve_ex(faded, wanted[:, :, None]).result[:, :, 0]
        unknowns, flux, result_hat = self._operate(unknowns_hat)
        return _Response(unknowns, flux, self._as_rows(result_hat), result_hat[:, :, 0])


ELLIPTIC_SOLVERS.add("torus", TorusSolver.shared)
