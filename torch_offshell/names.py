"""The one table of the names that mean something to us, and the messages about a clash.

A user's name takes precedence over a built-in one wherever it can. So a name that is added here
must not be added to `RESERVED`, which would take it from those who use it already.
"""

import logging
from collections.abc import Iterable

from torch_offshell.errors import InputError

_PAIRS = ("xx", "xy", "xz", "yy", "yz", "zz")
_NUMBERED = ("11", "12", "13", "22", "23", "33")


def _all(meaning: str, names: str | Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(names.split() if isinstance(names, str) else names, meaning)


TABLE: dict[str, dict[str, str]] = {
    "symbol": {
        **_all("a coordinate", "x y z"),
        **_all("a side of the box", "Lx Ly Lz"),
        **_all("the number π", "pi π"),
        **_all("an operator", "and or not"),
        "t": "the time",
        "kappa": "8πG",
    },
    "field": {
        **_all("a component of the metric", (f"g{pair}" for pair in _PAIRS)),
        **_all("a component of the extrinsic curvature", (f"k{pair}" for pair in _PAIRS)),
        **_all("a component of the shift", "betax betay betaz"),
        "alpha": "the lapse",
    },
    "matter": {
        "phi": "the scalar field",
        "phi_dot": "the scalar field's rate of change",
        "rho": "a fluid's density",
        **_all("a fluid's velocity", "vx vy vz"),
    },
    "law": {
        "H": "the Hamiltonian constraint",
        **_all("the momentum constraint", "M Mx My Mz"),
    },
    "observable": {},  # Each adds itself.
    "parameter": {
        **_all("a parameter of the paper's data", "A eps1 eps2"),
        "amplitude": "the amplitude of the built-in wave",
        "kasner_u": "Kasner's parameter",
        "slice": "the number of a slice in the data file",
        "noise": "the amplitude of the noise that is put on every field",
        "seed": "the seed of the noise",
        **_all("the rate at which the constraints decay", "rate rate_h rate_m"),
        "diffusivity": "the diffusivity of the constraints",
        "damping": "the damping of the shift",
        "Lambda": "the cosmological constant",
        "w": "the p / ρ of a perfect fluid",
    },
    "setting": {},  # `Study` adds its own.
    "diagnostic": _all(
        "a column of norms.csv",
        "l2_h l2_m iterations residual obstruction error inside_h inside_m outside_h outside_m "
        "law_rate_h law_rate_m unresolved step_error",
    ),
    "standard": _all("a column of norms.csv", "relative_h relative_m efolds mean_K mean_energy"),
    "key": _all("a column of norms.csv", "member t until nx ny nz"),
    "result": _all("a column of members.csv", "member status t_final reason"),
    "outcome": _all("a column of members.csv", "decay_rate_h decay_rate_m floor t_floor t_trusted"),
    "slice file": _all(
        "an entry of a slice file", "g K beta H box format potential scalars view w"
    ),
    "offshell": _all("an entry of a slice file", "Lambda space extent stretch"),
    "grchombo": {
        "chi": "GRChombo's conformal factor",
        **_all("a variable of GRChombo", "Theta lapse Pi"),
        **_all("a variable of GRChombo", (stem + pair for stem in "hA" for pair in _NUMBERED)),
        **_all("a variable of GRChombo", (v + i for v in ("Gamma", "shift", "B") for i in "123")),
    },
    "carpet": _all("a variable of the Einstein Toolkit", "alp press eps"),
    "aurel": _all(
        "a variable of aurel", "gammadown3 Kdown3 betaup3 rho0 eps press velx vely velz it"
    ),
}
"""For each kind of name, what each means."""

RESERVED = ("symbol", "field")
"""The kinds whose names no field and no parameter may have."""


def names(*kinds: str) -> tuple[str, ...]:
    """Return the names of these kinds, in the table's order."""
    return tuple(name for kind in kinds for name in TABLE[kind])


def meaning(name: str, *kinds: str) -> str | None:
    """Return what a name means as one of these kinds, or by default as any."""
    return next((TABLE[kind][name] for kind in kinds or TABLE if name in TABLE[kind]), None)


def taken(name: str, own: str, other: str | None = None) -> InputError:
    """Return the error for a user's name that has an `other` meaning, by default the table's."""
    return InputError(
        f"The name {name!r} is taken: it cannot be {own}, because it is "
        f"{other or meaning(name)}. Give yours another name."
    )


def warn_of_clash(name: str, own: str, other: str | None, outcome: str) -> None:
    """Say that a name has two meanings, and what comes of it."""
    logging.getLogger("torch_offshell").warning(
        "%s is both %s and %s. %s", name, own, other or meaning(name), outcome
    )
