"""The size beside which an error in each field is judged, so that no unit matters."""

import torch
from torch import Tensor

from torch_offshell.numerics.spectral.grid import mean
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.tensors import PAIRS, SLOTS

_DIAGONAL = [SLOTS[a][a] for a in range(3)]
_ROWS, _COLUMNS = map(list, zip(*PAIRS, strict=True))


def field_scales(stage: Stage) -> Tensor:
    """Return a size for each component of the state, as (component, member).

    With l_a = sqrt(mean g_aa) and the frequency ω = sqrt(k0² + K_ab K^ab), they are l_a l_b for the
    metric, ω l_a l_b for K_ab, the mean lapse for α, and that over l_a for β^a.
    """
    system, curvature = stage.system, stage.curvature
    lengths = mean(curvature.g)[_DIAGONAL].abs().sqrt()
    frequency = (curvature.lowest_k_squared + mean(curvature.local.K_squared)).abs().sqrt()
    of_g = lengths[_ROWS] * lengths[_COLUMNS]
    scales = {"g": of_g, "K": of_g * frequency}
    if not system.has_trivial_gauge:
        lapse = mean(stage.alpha).abs()
        scales |= {"alpha": lapse[None], "beta": lapse / lengths}
    for part in system.parts:
        scales |= {name: s[None] for name, s in part.scales(stage, lengths, frequency).items()}
    return torch.cat([scales[field.name] for field in system.layout.fields])
