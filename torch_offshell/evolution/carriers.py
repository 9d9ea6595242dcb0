"""How a stage passes through a replay, with the curvature that is known on it."""

from torch import Tensor

from torch_offshell.numerics.kernels.replay import Carrier
from torch_offshell.relativity.curvature import Local
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection, System

_LOCAL = len(Local._fields)


def _parts(stage: Stage) -> tuple[tuple[System, bool], list[Tensor]]:
    indices, _, volume = stage.members
    own = [stage.stored.packed, stage.t, indices, *([] if volume is None else [volume])]
    known = vars(stage.curvature) if "curvature" in vars(stage) else {}
    if "constraints" in known:
        own += [known["constraints"], *known["local"], *known.get("_derivatives", ())]
    return (stage.system, volume is None), own


def _learn_(stage: Stage, parts: list[Tensor]) -> None:
    known = vars(stage.curvature)
    if "constraints" not in known:
        known["constraints"], known["local"] = parts[0], Local(*parts[1 : 1 + _LOCAL])
        parts = parts[1 + _LOCAL :]
    if parts:
        known["_derivatives"] = tuple(parts)


def _rebuilt(stage: Stage, packed: Tensor, t: Tensor, indices: Tensor, *rest: Tensor) -> Stage:
    count = stage.members.first_volume is not None
    new = Stage(stage.system, packed, Selection(indices, stage.members.total, *rest[:count]), t)
    if rest[count:]:
        _learn_(new, [*rest[count:]])
    return new


OF_STAGE = Carrier(_parts, _rebuilt, _learn_)
