"""`measure`: an observable or a formula on a user's slices."""

import torch
from torch import Tensor

from torch_offshell.numerics.formulas.formula import as_formula
from torch_offshell.observables.observable import OBSERVABLES, Probe
from torch_offshell.relativity.slices.slice import Slice, system_of, to_state
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import FIXED, System
from torch_offshell.relativity.walls.data import first_fields


def measure(data: Slice, formula: str) -> Tensor:
    """Return the value of an observable's name, or of a formula, with gradients to the data.

    The result is (member,) for a number and (member, nx, ny, nz) for a field. The tensors
    `electric_weyl` and `magnetic_weyl` are shaped like `data.g`.
    """
    system = System(system_of(data).band, data.matter, FIXED, FIXED)
    at = Probe(
        Stage(
            system,
            first_fields(
                system, to_state(data), torch.arange(len(data), device=data.g.device), len(data)
            ),
        )
    )
    if formula in OBSERVABLES and OBSERVABLES[formula].rank:
        return at[formula].movedim(OBSERVABLES[formula].rank, 0)
    value = as_formula("The formula", formula).checked(at.scope())
    tensor = torch.as_tensor(value, dtype=data.g.dtype, device=data.g.device)
    if tensor.shape[-3:].numel() == 1:
        return tensor.flatten().expand(len(data))
    return tensor.expand_as(data.alpha)
