"""Laws: what the user wants ∂t H and ∂t M_a to be.

A law is any function `law(H, M, geometry)` that returns (∂t H, ∂t M). H is (member, nx, ny, nz)
and M is (3, member, nx, ny, nz). It should vanish with the constraints, and must treat members
independently.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_offshell.errors import InputError
from torch_offshell.numerics.device import Array, to_device
from torch_offshell.numerics.values import Values, as_values
from torch_offshell.registry import Registry
from torch_offshell.relativity.geometry import Geometry
from torch_offshell.relativity.stage import Stage

PAPERS_RATE = 0.4
LawFunction = Callable[[Tensor, Tensor, Geometry], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Law:
    """A user's function, as the equations apply it.

    If it is a decay at constant rates, `solution` gives those of H and M.
    """

    function: LawFunction = field(default_factory=lambda: decay())
    solution: Callable[[Geometry], tuple[Tensor, Tensor]] | None = None

    def evolved(self, constraints: Tensor, stage: Stage, duration: Array) -> Tensor:
        """Return the constraints after each member's `duration`, by the `solution`."""
        time = to_device(duration, constraints).view(-1, 1, 1, 1)
        return constraints * (self._exponents(stage) * time).exp()

    def _exponents(self, stage: Stage) -> Tensor:
        assert self.solution, "Other laws are integrated."
        of_h, of_m = torch.broadcast_tensors(*self.solution(Geometry(stage)))
        return -torch.stack([of_h, of_m, of_m, of_m])

    def rates(self, constraints: Tensor, stage: Stage) -> Tensor:
        """Return the ∂t that it asks of stacked constraints, (4, member, nx, ny, nz)."""
        if self.solution:
            return constraints * self._exponents(stage)
        H, M = constraints[0], constraints[1:]
        result = self.function(H, M, Geometry(stage))
        is_pair = isinstance(result, tuple | list)
        if not is_pair or [getattr(part, "shape", 0) for part in result] != [H.shape, M.shape]:
            raise InputError(
                f"A law must return two tensors shaped like H and M, {tuple(H.shape)} and "
                f"{tuple(M.shape)}. Shape values for each member with geometry.per_member."
            )
        return torch.cat([result[0][None], result[1]]).to(constraints.dtype)

    def require_usable(self, stage: Stage) -> None:
        """Refuse, before any work, a law that cannot work with these first slices."""
        self.rates(stage.constraints, stage)


@dataclass(frozen=True, eq=False)
class Decay:
    """The law of decay at constant rates."""

    of_h: Tensor
    of_m: Tensor

    def rates(self, geometry: Geometry) -> tuple[Tensor, Tensor]:
        """Return the rates of the members that are being stepped."""
        return geometry.per_member(self.of_h), geometry.per_member(self.of_m)

    def __call__(self, H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        """Return ∂t H and ∂t M."""
        of_h, of_m = self.rates(geometry)
        return -of_h * H, -of_m * M


def decay(
    rate: Values = PAPERS_RATE, rate_m: Values | None = None, *, per_efold: bool = False
) -> LawFunction:
    """Return the paper's law (17), ∂t H = -rate H and ∂t M_a = -rate_m M_a.

    Each rate is one number, or one for each member. `rate_m` defaults to `rate`. If `per_efold`,
    the rates are counted in e-folds of expansion or contraction, which pass at |⟨α K⟩| / 3.
    """
    of_h = as_values("rate", rate)
    law = Decay(of_h, of_h if rate_m is None else as_values("rate_m", rate_m))

    def in_efolds(H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        clock = geometry.mean(geometry.alpha * geometry.trace_K).abs() / 3
        return law(clock * H, clock * M, geometry)

    return in_efolds if per_efold else law


def dilution(rate: Values | None = None) -> LawFunction:
    """Return a decay that an expansion speeds up, so that a violation never outgrows its terms.

    An expansion dilutes a free H at the rate -2 ⟨α K⟩, and M_a at half that, which is as fast as
    any of their terms can fall. To that the law adds `rate`. By default it is the paper's in the
    units of the box, so that no unit of time matters: 0.4 times the frequency of the longest wave,
    which is 0 on a single point.
    """
    values = None if rate is None else as_values("rate", rate)

    def law(H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        stage = geometry._stage
        expansion = stage.mean_alpha_K.clamp_max(0)
        own = (
            PAPERS_RATE * stage.lowest_frequency if values is None else geometry.per_member(values)
        )
        return (2 * expansion - own) * H, (expansion - own) * M

    return law


def default_law(has_matter: bool, is_exact: bool) -> tuple[str, dict[str, float]]:
    """Return the name and the parameters of the law where the user names no law and no rate.

    Only a cosmology of the user's own may have any unit of time.
    """
    name = "dilution" if has_matter or is_exact else "decay"
    return name, {} if has_matter and not is_exact else {"rate": PAPERS_RATE}


def frozen() -> LawFunction:
    """Return the law ∂t H = 0 and ∂t M_a = 0."""
    return decay(0.0)


def diffusion(diffusivity: Values = 0.1) -> LawFunction:
    """Return the law ∂t C = diffusivity δ^ab ∂_a ∂_b C for H and each M_a.

    A mode of coordinate wave number k decays at the rate diffusivity k², and the mean stays.
    """
    values = as_values("diffusivity", diffusivity)
    if (values < 0).any():
        raise InputError("diffusivity must not be negative: backward diffusion is ill-posed.")

    def law(H: Tensor, M: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        nu = geometry.per_member(values)
        of_h, of_m = (nu * geometry.divergence(geometry.gradient(C)) for C in (H, M))
        return of_h, of_m

    return law


class NamedLaw(NamedTuple):
    """How to make a law from its parameters. One with the default None exists only if given."""

    make: Callable[..., LawFunction]
    defaults: dict[str, float | None]


def _with_two_rates(make: Callable[[Values, Values], LawFunction], default: float) -> NamedLaw:
    def from_rates(
        rate: Tensor, rate_h: Tensor | None = None, rate_m: Tensor | None = None
    ) -> LawFunction:
        return make(rate if rate_h is None else rate_h, rate if rate_m is None else rate_m)

    return NamedLaw(from_rates, {"rate": default, "rate_h": None, "rate_m": None})


LAWS: Registry[NamedLaw] = Registry("law")
LAWS.add("decay", _with_two_rates(decay, PAPERS_RATE))
LAWS.add("dilution", NamedLaw(dilution, {"rate": None}))
LAWS.add("efolds", _with_two_rates(partial(decay, per_efold=True), 4.0))
LAWS.add("frozen", NamedLaw(frozen, {}))
LAWS.add("diffusion", NamedLaw(diffusion, {"diffusivity": 0.1}))
