"""A slice's constraint violation, how well it is resolved, and whether it is periodic."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_offshell.numerics.device import to_device, to_host
from torch_offshell.numerics.domain.band import PAPER_FILTER, Band
from torch_offshell.numerics.domain.derivatives import variation
from torch_offshell.numerics.domain.domain import l2_norm, mean
from torch_offshell.numerics.domain.spectra import roughness
from torch_offshell.numerics.domain.tails import Tails, beyond
from torch_offshell.relativity.slices.slice import Slice, each_member, system_of, to_state

_SINGLE_PRECISION = 1e-6
"""Variation below this fraction of a field's size may be float32 round-off."""


@dataclass(frozen=True)
class Inspection:
    """The outcome of `check`. Each tensor has an entry for each member.

    Attributes:
        l2_h: The paper's norm of H, sqrt(Σ H² / points).
        l2_m: The same for M_a, summed over a.
        unresolved: The share of the variation of g and K, in the L2 norm, that lies in the two
            highest frequencies, or that the modes below them imply. It is about the relative
            truncation error.
        warnings: What suggests that the data is not periodic, or that its matter is missing.
    """

    l2_h: Tensor
    l2_m: Tensor
    unresolved: Tensor
    warnings: tuple[str, ...]


def constraint_norms(constraints: Tensor) -> Tensor:
    """Return the paper's L2 H and L2 M, stacked as (2, member)."""
    return torch.stack([l2_norm(constraints[:1]), l2_norm(constraints[1:])])


def check(data: Slice) -> Inspection:
    """Measure the constraint violation and the resolution of each member."""
    band, norms, shares, lacks = system_of(data, PAPER_FILTER).band, [], [], False
    for stage in each_member(data):
        lacks |= _lacks_energy(stage.constraints[0], stage.curvature.local.trace_K)
        norms.append(constraint_norms(stage.domain.counted(stage.constraints)))
        shares.append(
            torch.maximum(
                *(
                    f(band, stage.packed[: stage.system.evolved.size])
                    for f in (unresolved_share, _lacking)
                )
            )
        )
    (l2_h, l2_m), unresolved = torch.cat(norms, dim=1), torch.cat(shares)
    cause = "kappa, Λ or the potential is probably wrong (--kappa, --Lambda, --potential)"
    if not data.matter.kinds():
        cause = "matter or Λ is probably missing (--Lambda)"
    warning = f"H is mostly uniform, so {cause}. Projecting would change the expansion."
    return Inspection(l2_h, l2_m, unresolved, periodicity_warnings(data) + (warning,) * lacks)


def _lacks_energy(H: Tensor, trace_K: Tensor) -> bool:
    """Whether H is mostly its mean, and that is no small part of Friedmann's equation."""
    expansion = trace_K.mean().square()
    uniform = H.mean().abs()
    return bool(uniform > 0.8 * H.square().mean().sqrt()) and bool(uniform > 0.01 * expansion > 0)


def unresolved_share(band: Band, fields: Tensor) -> Tensor:
    """Return the share of each member's variation that the filter removes."""
    varying = variation(fields)
    return l2_norm(varying - band.filter(varying)) / _size_of_variation(fields)


def _lacking(band: Band, fields: Tensor) -> Tensor:
    """Estimate the same share from the modes below, which also sees a wave at the band's edge."""
    tails = torch.linalg.vector_norm(Tails(band)(variation(fields.detach())), dim=2)
    lacking = beyond(*to_host(tails.transpose(0, 1))).max(axis=0)
    return to_device(lacking, fields) / _size_of_variation(fields)


def _size_of_variation(fields: Tensor) -> Tensor:
    """With a floor, beside which the round-off in uniform fields is small."""
    return l2_norm(fields - mean(fields)[..., None, None, None]) + 1e-9 * l2_norm(fields)


def periodicity_warnings(data: Slice) -> tuple[str, ...]:
    """Look along each axis for a repeated endpoint, or a break between its two ends."""
    state = to_state(data).packed.detach()
    warnings = []
    for axis, name in enumerate("xyz"):
        count = data.n[axis]
        lines = state.movedim(axis + 2, -1).reshape(-1, count)
        if (
            (axis == 0 and data.extent)
            or count < 6
            or (rough := roughness(lines)) <= _SINGLE_PRECISION * lines.abs().max()
        ):
            continue
        steps = (lines.roll(-1, 1) - lines).abs().amax(0)
        if steps[-1] <= 0.01 * steps.max() and roughness(lines[:, :-1]) < 0.7 * rough:
            warnings.append(
                f"The data repeats its endpoint along {name}: the last plane equals the first. "
                "Drop the last plane, since a periodic grid stops one spacing short of the box."
            )
        elif _has_seam(lines):
            warnings.append(
                f"The data does not look periodic along {name}: it breaks where the two ends "
                "meet. Spectral derivatives will be wrong."
            )
    return tuple(warnings)


def _differences(lines: Tensor) -> Tensor:
    """Return the largest periodic difference of high order that starts at each point."""
    for _ in range(_order(lines.shape[1] + 1)):
        lines = lines.roll(-1, 1) - lines
    return lines.abs().amax(0)


def _order(count: int) -> int:
    return 6 if count > 14 else 3


def _has_seam(lines: Tensor) -> bool:
    differences, across = _differences(lines), _order(lines.shape[1] + 1)
    return bool(differences[-across:].max() > 4 * differences[:-across].max())
