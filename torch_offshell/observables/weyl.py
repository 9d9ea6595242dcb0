"""The electric and magnetic parts of the Weyl tensor, as the normal observer sees them."""

from torch import Tensor

from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.numerics.kernels.rules import Scalar
from torch_offshell.observables.observable import OBSERVABLES, Observable, Probe, observable
from torch_offshell.relativity.riemann import christoffel, trace_of_product
from torch_offshell.relativity.tensors import (
    AXES,
    PAIRS,
    Components,
    contract,
    define,
    dot,
    product,
    rows,
    symmetric,
    unpack,
)


@Kernel
def _electric(
    linear: Components, shear: Components, metric: Components, inverse_metric: Components
) -> list[Components]:
    L, A, g, inverse = map(symmetric, (linear, shear, metric, inverse_metric))
    mixed = product(inverse, A)
    whole = define(lambda a, b: L[a][b] - dot(A[a], [row[b] for row in mixed]))
    third = contract(inverse, whole) / 3
    return [[whole[a][b] - g[a][b] * third for a, b in PAIRS]]


def electric(at: Probe) -> Tensor:
    """E_ab, the trace-free part of R_ab + K A_ab / 3 - A_ac A^c_b - κ S_ab / 2, as (6, ...)."""
    stage, curvature = at.stage, at.stage.curvature
    ricci, _, shear, _ = curvature.ricci
    linear = ricci + curvature.local.trace_K * shear / 3
    for kind in stage.system.kinds:
        if (stress := kind.anisotropic_stress(stage)) is not None:
            linear = linear - stage.system.matter.kappa / 2 * stress
    return _electric(linear, shear, curvature.g, curvature.local.inverse)[0]


@Kernel
def _magnetic(
    tensor: Components,
    slopes: Components,
    symbols: Components,
    metric: Components,
    root: Components,
) -> list[Components]:
    K, g, Gamma = symmetric(tensor), symmetric(metric), christoffel(symbols)
    dK = [symmetric(row) for row in rows(slopes)]

    def DK(c: int, d: int, b: int) -> Scalar:
        """D_c K_db, without the term that is symmetric in c and d."""
        return dK[c][d][b] - dot(Gamma[c][b], K[d])

    curl = [[DK(c, d, b) - DK(d, c, b) for b in AXES] for c, d in ((1, 2), (2, 0), (0, 1))]
    whole = product(g, curl)
    return [[(whole[a][b] + whole[b][a]) / (2 * root[0]) for a, b in PAIRS]]


def magnetic(at: Probe) -> Tensor:
    """B_ab, the symmetric part of ε_a^cd D_c K_db with ε_xyz = sqrt(det g), as (6, ...)."""
    stage, curvature = at.stage, at.stage.curvature
    if stage.system.log_metric:
        K, slopes = curvature.K, curvature.K_gradient
    else:  # The trace of K_ab drops out.
        slopes = stage.domain.gradient(K := curvature.ricci[2])
    return _magnetic(K, slopes, curvature.local.Gamma, curvature.g, stage.volume_element)[0]


@Kernel
def _squared(tensor: Components, inverse: Components) -> list[Components]:
    mixed = product(symmetric(inverse), symmetric(tensor))
    return [[trace_of_product(mixed, mixed)]]


@observable
def electric_weyl_squared(at: Probe) -> Tensor:
    """E_ab E^ab."""
    return _squared(at.once(electric), at.stage.curvature.local.inverse)[0][0]


@observable
def magnetic_weyl_squared(at: Probe) -> Tensor:
    """B_ab B^ab."""
    return _squared(at.once(magnetic), at.stage.curvature.local.inverse)[0][0]


OBSERVABLES.add("electric_weyl", Observable(lambda at: unpack(at.once(electric)), rank=2))
OBSERVABLES.add("magnetic_weyl", Observable(lambda at: unpack(at.once(magnetic)), rank=2))
