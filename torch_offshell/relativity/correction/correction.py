"""The linear system L u = Λ of one stage, with its uniform modes bordered, and its solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.correction.uniform import MOMENTUM_FADE, momentum_sensitivity
from torch_offshell.relativity.correction.unknowns import UnknownsMap
from torch_offshell.relativity.stage import Stage


class _Response(NamedTuple):
    """What some unknowns do: their Φ and flux, their rows of the system and the means of L u."""

    Phi: Tensor
    flux: Tensor
    rows: Tensor
    means: Tensor


class Correction:
    """Finds the terms that change ∂t (H, M_a) by a demanded Λ, within a band of modes.

    GMRES works on y, with u = P y and P the preconditioner, so that its residual is the true one.
    P is `unknowns` if that is given, and is otherwise built for this slice.

    If `regularised`, the mean of H is shared between uniform Φ and τ, and uniform W is kept out of
    the solve. Otherwise the system is the paper's. If `exact`, L u is taken as the derivative of
    the discrete constraints along the filtered correction. That costs three times as much, and
    differs from the paper's L by truncation error.
    """

    def __init__(
        self,
        stage: Stage,
        band: Band,
        regularised: bool,
        exact: bool = False,
        unknowns: UnknownsMap | None = None,
    ) -> None:
        curvature, preconditioner = stage.curvature, stage.system.preconditioner
        self._curvature, self._band, self._regularised = curvature, band, regularised
        self._exact, self._borrowed = exact, unknowns is not None
        self._operator = LinearisedConstraints(stage)
        self.unknowns = unknowns or UnknownsMap(self._operator, band, regularised, preconditioner)
        self._control, self._row_scales = self.unknowns.control, self.unknowns.row_scales
        if self._borrowed:
            # A stage whose metric has degenerated must fail, as it would in building its own P.
            is_metric = curvature.local.det.flatten(1).amin(1).view(-1, 1, 1) > 0
            self._row_scales = self._row_scales.where(is_metric, torch.nan)
        self._latest: tuple[Tensor, _Response] | None = None

    def apply_to(
        self, rates: Tensor, demand: Tensor, solver: Solver, guess: Guess | None = None
    ) -> tuple[Tensor, SolveReport]:
        """Return `rates` plus the correction that meets `demand`, (4, member, nx, ny, nz)."""
        b = self._band.analyse(demand)
        means, b = b[:, :, 0].clone(), self._as_rows(b)
        driven = self._drive_mean_momentum(means, b, solver) if self._regularised else None
        if driven:
            b, means = b - driven.rows, means - driven.means
        solution = solver(self._apply, b, guess)
        response = self._respond(solution.x)
        flux = response.flux + driven.flux if driven else response.flux

        s = solution.x[:, 0]
        tau = None if self._control.tau is None else s * self._control.tau
        corrected = self._operator.correct(rates, response.Phi, flux, tau)
        # Any rest of the mean of H beyond the slack is the solver's residual, not an obstruction.
        left = (means - response.means).detach()
        left[:, 0] = (s * self._control.slack).detach()
        obstruction = torch.linalg.vector_norm(left, dim=1)
        singular = None if self._borrowed else self.unknowns.is_singular(s)
        report = SolveReport.of(solution)._replace(obstruction=obstruction, singular=singular)
        return corrected, report

    def _as_rows(self, field_hat: Tensor) -> Tensor:
        scaled = field_hat * self._row_scales
        if self._regularised:
            scaled[:, 1:, 0] = 0
        return scaled.flatten(1)

    def _apply(self, y: Tensor) -> Tensor:
        return self._respond(y).rows

    def _respond(self, y: Tensor) -> _Response:
        # GMRES ends by applying the operator to its solution, which is what the correction needs.
        if self._latest and self._latest[0] is y:
            return self._latest[1]
        self._latest = None  # Frees the last response before the next is made.
        control, y_hat = self._control, y.view(len(y), 4, -1)
        Phi, flux, result_hat = self._operate(self.unknowns(y_hat))
        if control.tau_effect_hat is not None:
            result_hat[:, 0].addcmul_(control.tau_effect_hat, y[:, :1])
        means = result_hat[:, :, 0].clone()
        if self._regularised:
            result_hat[:, 0, 0].addcmul_(control.slack, y[:, 0])
        else:
            # Along a Killing vector this row would otherwise be empty.
            result_hat[:, 1:, :1].addcdiv_(
                y_hat[:, 1:, :1], self._row_scales[:, 1:], value=MOMENTUM_FADE
            )
        response = _Response(Phi, flux, self._as_rows(result_hat), means)
        self._latest = y, response
        return response

    def _operate(self, unknowns_hat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        unknowns = self._band.synthesise(unknowns_hat)
        result, flux = self._operator.apply(unknowns)
        if self._exact:
            nothing = torch.zeros_like(self._curvature.fields)
            change = self._operator.correct(nothing, unknowns[0], flux, None)
            result = self._curvature.constraint_tangent(self._band.filter(change))
        return unknowns[0], flux, self._band.analyse(result)

    def _drive_mean_momentum(self, means: Tensor, b: Tensor, solver: Solver) -> _Response | None:
        """Return the response to a uniform W that meets the demand on the mean of M_a.

        Symmetric data makes no such demand, and a metric without waves has no sensitivity. Both
        are spared the work, unless their derivative is wanted.
        """
        size = torch.linalg.vector_norm(means[:, 1:] * self._row_scales[:, 1:, 0], dim=1)
        matters = size > solver.tolerance * torch.linalg.vector_norm(b, dim=1)
        if not (b.requires_grad or to_host(matters).any()):
            return None
        sensitivity = momentum_sensitivity(self._curvature, self._band, self.unknowns.fourier)
        fade = MOMENTUM_FADE * self._curvature.lowest_k_squared
        matters &= sensitivity.diagonal(dim1=1, dim2=2).sum(1) > (solver.tolerance**2) * fade
        if not (b.requires_grad or to_host(matters).any()):
            return None
        # The other modes move this mean too. To leading order their y is b.
        wanted = (means - self._respond(b).means)[:, 1:]
        wanted = wanted - wanted.detach() * ~matters[:, None]
        faded = sensitivity + fade.view(-1, 1, 1) * self._band.grid.identity(3)
        unknowns_hat = torch.zeros_like(self._control.unknowns_hat)
        unknowns_hat[:, 1:, 0] = -torch.linalg.solve_ex(faded, wanted[:, :, None]).result[:, :, 0]
        Phi, flux, result_hat = self._operate(unknowns_hat)
        return _Response(Phi, flux, self._as_rows(result_hat), result_hat[:, :, 0])
