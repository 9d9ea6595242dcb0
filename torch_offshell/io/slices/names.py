"""The names that other codes give to the fields."""

import re
from collections.abc import Iterable

from torch_offshell.io.slices.native import RENAMED, describes_matter, scalar_names
from torch_offshell.relativity.matter.matter import KINDS
from torch_offshell.relativity.tensors import PAIRS


def components(stem: str, axes: str = "xyz") -> list[str]:
    """Return the names of a symmetric tensor's six components."""
    return [f"{stem}{axes[a]}{axes[b]}" for a, b in PAIRS]


METRIC, CURVATURE = components("g"), components("k")
CONFORMAL_METRIC, TRACELESS = components("h", "123"), components("A", "123")
SHIFT, VELOCITY = ["betax", "betay", "betaz"], ["vx", "vy", "vz"]

_OTHERS = {
    "g": ["gammadown3"],
    "K": ["Kdown3"],
    "alpha": ["alp", "lapse"],
    "beta": ["betaup3", "shift"],
    "box": ["L"],
    "phi_dot": ["Pi"],
    "press": ["pressure"],
    "vel": ["velup3"],
    **{name: [other] for name, other in zip(METRIC, components("g", "123"), strict=True)},
    **{
        name: [name.capitalize(), other]
        for name, other in zip(CURVATURE, components("K", "123"), strict=True)
    },
    **{name: [f"shift{i + 1}", f"beta{i + 1}"] for i, name in enumerate(SHIFT)},
    **{name: [f"vel[{i}]", f"vel{name[1]}"] for i, name in enumerate(VELOCITY)},
    **{
        name: []
        for name in (*CONFORMAL_METRIC, *TRACELESS, "chi", "format", "space", "extent", "stretch")
    },
    **{name: [] for name in ("phi", "rho", "rho0", "eps")},
}

UNMODELLED = {
    "a magnetic field": re.compile(r"[AB]vec(\[\d\]|[xyz123])?|B[xyz]"),
    "a complex scalar field": re.compile(r"K?phi[12]|(phi|Pi)_(Re|Im)"),
    "a stress-energy tensor of unknown origin": re.compile(r"eT[txyz]{2}|Tdown4"),
}


def own_key(name: str) -> str:
    """Return the key of a declared scalar field among a file's arrays, which no other can have."""
    return f"scalar {name}"


def meanings(present: Iterable[str], scalars: Iterable[str] = ()) -> dict[str, str]:
    """Map our name of each entry that matters to the file's, with `own_key` for the `scalars`."""
    names, own = list(present), {}
    for name in sorted(scalar_names(scalars), key=len):
        for key in [key for key in (RENAMED + name, name) if key in names][:1]:
            own[own_key(name)] = key
            names.remove(key)
    found = {
        ours: key
        for ours, others in _OTHERS.items()
        for key in reversed([ours, *others])
        if key in names
    }
    found |= {f.name: f.name for kind in KINDS.values() for f in kind.fields if f.name in names}
    return (
        own
        | found
        | {name: name for name in names if describes_matter(name) or is_unmodelled(name)}
    )


def is_unmodelled(name: str) -> bool:
    """Whether this is a field of matter that we cannot model."""
    return any(pattern.fullmatch(name) for pattern in UNMODELLED.values())
