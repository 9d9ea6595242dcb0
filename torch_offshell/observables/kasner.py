"""The local Kasner exponents: the eigenvalues of K^a_b / K, in rising order."""

import torch
from torch import Tensor

from torch_offshell.observables.observable import Probe, observable, ratio
from torch_offshell.relativity.eigenframe import Eigenframe
from torch_offshell.relativity.tensors import pack, unpack


def _exponents(at: Probe) -> Tensor:
    curvature = at.stage.curvature
    root = unpack(Eigenframe(curvature.g).mapped(torch.rsqrt))
    half = (root[:, :, None] * unpack(curvature.K)).sum(1)
    scaled = ratio(pack((half[:, :, None] * root).sum(1)), curvature.local.trace_K)
    return Eigenframe(scaled, is_positive=False)(lambda values, _: values.sort(0).values)


@observable
def kasner_p1(at: Probe) -> Tensor:
    """The least."""
    return at.once(_exponents)[0]


@observable
def kasner_p2(at: Probe) -> Tensor:
    """The middle one."""
    return at.once(_exponents)[1]


@observable
def kasner_p3(at: Probe) -> Tensor:
    """The greatest."""
    return at.once(_exponents)[2]


@observable
def bkl_u(at: Probe) -> Tensor:
    """Kasner's parameter u = p3 / p2, which a bounce takes to u - 1."""
    return ratio(at["kasner_p3"], at["kasner_p2"])
