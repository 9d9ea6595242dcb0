"""Slicings on which K stays uniform."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import SPACE
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.solvers.implicit import SolveReport
from torch_offshell.relativity.gauges.gauge import SLICINGS
from torch_offshell.relativity.gauges.prescribed import GivenLapse
from torch_offshell.relativity.parts import UNSOLVED, Alarm, Solved
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import unpack


@dataclass(frozen=True)
class ConstantMeanCurvature(GivenLapse):
    """Solves -D² α + α Q = c - η (K - ⟨K⟩), with Q = K_ab K^ab + κ (E + S) / 2.

    The left side is ∂t K. The uniform c is a further unknown, set by the lapse's mean being 1.
    That keeps the system regular where Q vanishes. η = sqrt(⟨K⟩² + |Q|) drives K back to uniform.

    If `logarithmic`, the lapse is then scaled so that ln |K| changes by 1 in a unit of t.
    """

    logarithmic: bool
    may_fail = True
    alarms = {  # noqa: RUF012 (never changed)
        "lapse": Alarm(
            UNSOLVED,
            "the solve for the lapse failed: no positive, finite lapse keeps K uniform",
            "Try --slicing cosmic",
        )
    }

    def prescribe(self, stage: Stage) -> Solved:
        """Solve for the lapse within the kept band."""
        band, domain, local = stage.system.band, stage.domain, stage.curvature.local
        assert isinstance(band, FourierBand), "It is refused on any other domain."
        inverse, Q = unpack(local.inverse), local.K_squared
        if stage.densities is not None and stage.stress is not None:
            trace = (inverse * unpack(stage.stress)).sum((0, 1))  # (3 E - S) / 2
            Q = Q + stage.system.matter.kappa * (2 * stage.densities[0] - trace)
        weighted, mean_Q = inverse * stage.volume_element, Q.mean(SPACE, keepdim=True)
        k = band.wave_vectors
        k_squared = ((stage.curvature.mean_inverse @ k) * k).sum(1)
        symbol = (k_squared + mean_Q.abs().view(-1, 1)).masked_fill(band.is_uniform, torch.inf)

        def variation(y: Tensor) -> Tensor:
            return band.synthesise((y / symbol)[:, None])[0]

        def operator(y: Tensor) -> Tensor:
            """y holds mean(Q) - c, and then the preconditioned modes of α - 1."""
            excess = variation(y)
            flux = (weighted * domain.gradient(excess)).sum(1)
            laplacian = domain.divergence(flux) / stage.volume_element
            rows = band.analyse((Q * excess - laplacian)[None])[:, 0]
            return torch.cat([rows[:, :1] + y[:, :1], rows[:, 1:]], dim=1)

        eta = (stage.mean_K.square() + mean_Q.abs() + 1e-300).sqrt()
        b = band.analyse((mean_Q - Q - eta * (local.trace_K - stage.mean_K))[None])[:, 0]
        solution = stage.system.solver(operator, b)
        alpha = 1 + variation(solution.x)
        if self.logarithmic:
            alpha = alpha * (stage.mean_K / (mean_Q - solution.x[:, :1, None, None])).abs()
        return Solved(alpha, SolveReport.of(solution))


SLICINGS.add("cmc", ConstantMeanCurvature(logarithmic=False))
SLICINGS.add("cmc-log", ConstantMeanCurvature(logarithmic=True))
