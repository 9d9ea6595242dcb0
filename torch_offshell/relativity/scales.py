"""The sizes beside which errors are judged, so that no unit and no other field's size matters."""

import torch
from torch import Tensor

from torch_offshell.numerics.domain.domain import mean
from torch_offshell.numerics.kernels.sums import length, row_mean, row_sum
from torch_offshell.numerics.round_off import EPSILON, IN_DERIVATIVE, IN_RUN
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import diagonal, outer

_NOISE_GROWTH = 500
"""Noise that was asked for counts as round-off, which is this many times what one step leaves."""
_USUAL_ACCURACY = 1e-4


class Scales:
    """Each field's size and its variation, as (component, member).

    With l_a = sqrt(mean g_aa) and the frequency ω = sqrt(k0² + K_ab K^ab), the `sizes` are l_a l_b
    for the metric, ω l_a l_b for K_ab, the mean lapse for α, and that over l_a for β^a. Each kind
    of matter gives its own.

    Fields that turn into each other form a group: the geometry with its gauge, and each kind of
    matter. A group's variation is the largest r.m.s. of a component about its mean, over its size.
    It is never less than that at which `accuracy` would ask for less than round-off.
    """

    def __init__(self, stage: Stage, accuracy: float | None = None) -> None:
        system, curvature, layout = stage.system, stage.curvature, stage.system.evolved
        lengths = diagonal(mean(curvature.g)).abs().sqrt()
        frequency = (stage.lowest_k_squared + mean(curvature.local.K_squared)).abs().sqrt()
        lapse = torch.ones_like(frequency) if system.slicing.is_trivial else mean(stage.alpha).abs()
        of_g = outer(lengths)
        sizes = {"g": of_g, "K": of_g * frequency, "alpha": lapse[None], "beta": lapse / lengths}
        self._local = None
        if system.log_metric:
            frequency, self._local = self._in_logarithms_(stage, sizes, lapse)
        rates = [lapse * frequency]
        for part in system.parts:
            own, is_group = stage.frequency(part), part in system.kinds and bool(part.fields)
            total = frequency if own is None else frequency.hypot(own.flatten(1).amax(1) / lapse)
            sizes |= part.scales(stage.stored, lengths, total)
            rates += [lapse * total] * is_group
        self._groups, self._rates = system.groups, torch.stack(rates)
        top_squared = stage.top_k_squared
        if system.log_metric:
            top_squared = (stage.top_frequency / lapse).square()
        self._noise = IN_DERIVATIVE / 2 * (self._rates + lapse.square() * top_squared / self._rates)
        self._uniform_noise = IN_DERIVATIVE / 2 * self._rates
        if system.log_metric:  # The metric's smallest eigenvalue is a difference of its components.
            condition = diagonal(curvature.g).prod(0) / curvature.local.det
            self._noise = self._uniform_noise = self._noise * condition.abs().flatten(1).amax(1)
        self.sizes = torch.cat(
            [sizes[f.name].expand(len(f.suffixes), -1) for f in layout.fields]
        ).clamp_min(1e-200)
        # The equations are only weakly hyperbolic, so round-off grows as the phase squared.
        least = IN_RUN + EPSILON * top_squared * (lapse * stage.t.flatten()).square()
        if "noise" in system.values:
            least = least + _NOISE_GROWTH * stage.parameter("noise").flatten() / self.sizes
        sample = stage.domain.sample(stage.smooth).contiguous()
        deviation = length(sample - row_mean(sample)[..., None])
        spread = deviation / (self.sizes * sample.shape[2] ** 0.5)
        self._variations = self._largest(spread + least / (accuracy or _USUAL_ACCURACY)).clamp_max(
            1
        )

    @staticmethod
    def _in_logarithms_(
        stage: Stage, sizes: dict[str, Tensor], lapse: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Set the sizes of log g, Dlog[α K] and ln α.

        Return the frequency, and the factors that turn a change of the stored fields into one of
        these, nearly, on the sample.
        """
        alpha, local, layout = stage.alpha, stage.curvature.local, stage.system.evolved
        box, inverse = stage.domain.box, diagonal(local.inverse)
        waves = sum(inverse[a] * (2 * torch.pi / box[a]) ** 2 for a in stage.domain.varying)
        rate = (mean(alpha * alpha * (local.K_squared + waves)).abs() + 1e-200).sqrt()
        one, lengths = torch.ones_like(rate), diagonal(stage.curvature.g).abs().sqrt()
        sizes |= {"g": one[None], "K": rate[None], "alpha": one[None]}
        of_g = 1 / outer(lengths)
        ones = State(layout, torch.ones_like(stage.smooth))
        factors = ones.arranged(layout, g=of_g, K=alpha * of_g, alpha=1 / alpha).packed
        return rate / lapse, stage.domain.sample(factors)

    @classmethod
    def of(cls, stage: Stage, accuracy: float | None) -> "Scales":
        """Return those of a stage, which are computed once."""
        if (key := f"scales for {accuracy}") not in vars(stage):
            vars(stage)[key] = cls(stage, accuracy)
        scales: Scales = vars(stage)[key]
        return scales

    def _largest(self, values: Tensor) -> Tensor:
        """Reduce (..., component, member) to (..., group, member)."""
        return values.unsqueeze(-3).where(self._groups, 0).amax(-2)

    @property
    def variations(self) -> Tensor:
        """The size of each component times its group's variation."""
        return self.sizes * row_sum((self._groups * self._variations[:, None]).movedim(0, -1))

    def of_step(self, slopes: Tensor) -> Tensor:
        """Judge some sums of a step's slopes, (sum, component, member, sample), after the first.

        That is the step's mean slope. What is uniform in the others is judged beside the variation
        in time as well. The result is (sum, group, member), with each group twice, and without
        round-off.
        """
        slopes = slopes if self._local is None else slopes * self._local
        uniform = row_mean(slopes)
        varying = self._largest((slopes - uniform[..., None]).abs().amax(3) / self.sizes)
        uniform = self._largest(uniform.abs() / self.sizes)
        in_time = (self._variations + uniform[0] / self._rates).clamp_max(1)
        varying, uniform = varying[1:] - self._noise, uniform[1:] - self._uniform_noise
        return torch.cat([varying / self._variations, uniform / in_time], dim=1).clamp_min(0)
