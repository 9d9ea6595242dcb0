"""Refusing data for a shell or a ball that is not spherical, or not regular at the centre."""

import torch

from torch_offshell.errors import InputError
from torch_offshell.numerics.domain.domain import Domain, l_infinity
from torch_offshell.numerics.domain.walled import Sphere
from torch_offshell.relativity.layout import State

_EQUAL, _REGULAR = 1e-10, 1e-2
"""As shares of a field's size. Regularity is extrapolated, and so has truncation error."""
_CLEARLY = 30
"""A field has the wrong parity if its modes fall so many times further with the other one."""


def require_spherical(state: State, domain: Domain) -> None:
    """Name the first component that breaks the symmetry."""
    assert isinstance(domain, Sphere), "The caller has seen to that."
    parts = dict(zip(state.layout.components, state.packed.detach()[..., 0, 0], strict=True))
    for (name, (field, _)), is_odd in zip(
        state.layout.components.items(), state.layout.is_odd, strict=True
    ):
        values, size = parts[name], l_infinity(state.span(field, field).detach())
        is_tensor = state[field].ndim == 5 and not is_odd
        is_across = name[-2:] in ("xy", "xz", "yz") if is_tensor else is_odd and name[-1] != "x"
        if is_across and (values.abs().amax(1) > _EQUAL * size).any():
            raise InputError(f"The data is not spherical: {name} must be zero in a {domain.kind}.")
        if (
            is_tensor
            and name.endswith("zz")
            and ((values - parts[name[:-2] + "yy"]).abs().amax(1) > _EQUAL * size).any()
        ):
            raise InputError(
                f"The data is not spherical: {name} must equal {name[:-2]}yy in a {domain.kind}."
            )
        if domain.kind != "ball" or is_across:
            continue
        top = domain.arange(3 * domain.shape[0] // 4, domain.shape[0])
        own, other = (
            torch.linalg.vector_norm(values @ axis.analysis(top)[:, 0].T, dim=1)
            for axis in (domain.x, domain.odd_x)[:: -1 if is_odd else 1]
        )
        if (own > _CLEARLY * other + _EQUAL * size).any():
            raise InputError(
                f"The data is not regular at the centre: {name} must be an "
                f"{'odd' if is_odd else 'even'} function of r."
            )
        if is_tensor and name.endswith("xx"):
            difference = values - parts[name[:-2] + "yy"]
            at_centre = (difference @ domain.x.interpolation(domain.arange(0, 1))[0]).abs()
            if (at_centre > _REGULAR * difference.abs().amax(1) + _EQUAL * size).any():
                raise InputError(
                    f"The data is not regular at the centre: {name} must equal "
                    f"{name[:-2]}yy at r = 0."
                )
