"""The linear system L u = Λ of one stage, with its uniform modes bordered, and its solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.kernels.recording import Recording, is_recording
from torch_offshell.numerics.solvers.implicit import Guess, Solver, SolveReport
from torch_offshell.numerics.spectral.band import Band
from torch_offshell.relativity.correction.operator import LinearisedConstraints
from torch_offshell.relativity.correction.uniform import MOMENTUM_FADE, momentum_sensitivity
from torch_offshell.relativity.correction.unknowns import (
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


class Correction:
    """Finds the terms that change ∂t (H, M_a) by a demanded Λ, within a band of modes.

    GMRES works on y, with u = P y and P the map `unknowns`, so that its residual is the true one.
    If `exact`, L u is taken as the derivative of the discrete constraints along the filtered
    correction. That costs three times as much, and differs from the paper's L by truncation error.
    """

    def __init__(
        self,
        stage: Stage,
        band: Band,
        operator: LinearisedConstraints,
        unknowns: UnknownsMap,
        exact: bool = False,
    ) -> None:
        self._stage, self._band, self._operator, self._exact = stage, band, operator, exact
        self.unknowns, self._row_scales = unknowns, unknowns.row_scales
        self._latest: tuple[Tensor, _Response] | None = None
        # One that is made in a recording is used again and again, with its tensors refreshed.
        self._recording = Recording(self._response) if is_recording() else None

    @classmethod
    def shared(
        cls, stage: Stage, band: Band, every_mode: bool | None = None, exact: bool = False
    ) -> "Correction":
        """Return the correction that shares H between Φ and τ, and is never singular."""
        operator = LinearisedConstraints(stage)
        every_mode = stage.system.every_mode if every_mode is None else every_mode
        unknowns = SharedUnknowns(operator, band, stage.system.preconditioner, every_mode)
        return cls(stage, band, operator, unknowns, exact)

    @classmethod
    def of_paper(cls, stage: Stage, band: Band, borrowed: UnknownsMap | None) -> "Correction":
        """Return the paper's correction, with an earlier stage's P if one is `borrowed`."""
        operator = LinearisedConstraints(stage)
        unknowns = borrowed or PaperUnknowns(operator, band, stage.system.preconditioner)
        correction = cls(stage, band, operator, unknowns)
        if borrowed:
            # A stage whose metric has degenerated must fail, as it would in building its own P.
            is_metric = stage.curvature.local.det.flatten(1).amin(1).view(-1, 1, 1) > 0
            correction._row_scales = unknowns.row_scales.where(is_metric, torch.nan)
        return correction

    def apply_to(
        self, rates: Tensor, demand: Tensor, solver: Solver, guess: Guess | None = None
    ) -> tuple[Tensor, SolveReport]:
        """Return `rates` plus the correction that meets `demand`, (4, member, nx, ny, nz)."""
        return self.solve(rates, self._band.analyse(demand), solver, guess)[:2]

    def length(self, demand_hat: Tensor) -> Tensor:
        """Return the norm of the part of a demand that GMRES answers for, (member,)."""
        return torch.linalg.vector_norm(self._as_rows(demand_hat), dim=1)

    def solve(
        self,
        rates: Tensor | None,
        demand_hat: Tensor,
        solver: Solver,
        guess: Guess | None = None,
        drives_mean_momentum: bool = True,
    ) -> tuple[Tensor, SolveReport, Tensor]:
        """Do `apply_to` from coefficients, and return the unmet part of the mean of H as well."""
        means, b = demand_hat[:, :, 0].clone(), self._as_rows(demand_hat)
        is_driven = drives_mean_momentum and not self.unknowns.solves_mean_momentum
        driven = self._drive_mean_momentum(means, b, solver) if is_driven else None
        if driven:
            b, means = b - driven.rows, means - driven.means
        solution = solver(self._apply, b, guess, self.unknowns.second_level())
        response = self._respond(solution.x)
        flux = response.flux + driven.flux if driven else response.flux
        corrected = self._operator.correct(rates, response.unknowns, flux)

        # Any rest of the mean of H beyond the slack is the solver's residual, not an obstruction.
        s, left = solution.x[:, 0], (means - response.means).detach()
        unmet = s * self.unknowns.slack
        left[:, 0] = unmet.detach()
        obstruction, singular = torch.linalg.vector_norm(left, dim=1), self.unknowns.is_singular(s)
        report = SolveReport.of(solution)._replace(obstruction=obstruction, singular=singular)
        return corrected, report, unmet

    def _as_rows(self, field_hat: Tensor) -> Tensor:
        scaled = field_hat * self._row_scales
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
        self._latest = y, (self._recording or self._response)(y)
        return self._latest[1]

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

    def _drive_mean_momentum(self, means: Tensor, b: Tensor, solver: Solver) -> _Response | None:
        """Return the response to a uniform W that meets the demand on the mean of M_a.

        Symmetric data makes no such demand, and a metric without waves is insensitive to it. Both
        are spared the work, unless their derivative is wanted.
        """
        curvature = self._stage.curvature
        size = torch.linalg.vector_norm(means[:, 1:] * self._row_scales[:, 1:, 0], dim=1)
        matters = size > solver.tolerance * torch.linalg.vector_norm(b, dim=1)
        if not (b.requires_grad or to_host(matters).any()):
            return None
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
        identity = self._band.grid.identity(3)
        if self.unknowns.every_mode:  # Where S is less than its uncertainty, W fades to nothing.
            fade, wanted = (fade + uncertainty) ** 2, (sensitivity * wanted[:, None]).sum(2)
            sensitivity = sensitivity @ sensitivity
        faded = sensitivity + fade.view(-1, 1, 1) * identity
        unknowns_hat = b.new_zeros(len(b), 5, b.shape[1] // 4)
        unknowns_hat[:, 1:4, 0] = -torch.linalg.solve_ex(faded, wanted[:, :, None]).result[:, :, 0]
        unknowns, flux, result_hat = self._operate(unknowns_hat)
        return _Response(unknowns, flux, self._as_rows(result_hat), result_hat[:, :, 0])
