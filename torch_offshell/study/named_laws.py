"""The laws that a study can name."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_offshell.errors import unknown
from torch_offshell.relativity import laws


class NamedLaw(NamedTuple):
    """How to make a law from its parameters. One with the default None exists only if given."""

    make: Callable[..., laws.Law]
    defaults: dict[str, list[float] | None]


def _decay(rate: Tensor, rate_h: Tensor | None = None, rate_m: Tensor | None = None) -> laws.Law:
    return laws.decay(rate if rate_h is None else rate_h, rate if rate_m is None else rate_m)


LAWS = {
    "decay": NamedLaw(_decay, {"rate": [0.4], "rate_h": None, "rate_m": None}),
    "frozen": NamedLaw(laws.frozen, {}),
    "diffusion": NamedLaw(laws.diffusion, {"diffusivity": [0.1]}),
}


def named_law(name: str) -> NamedLaw:
    """Look a law up."""
    if name not in LAWS:
        raise unknown("law", name, LAWS)
    return LAWS[name]
