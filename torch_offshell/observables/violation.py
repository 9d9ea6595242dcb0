"""The constraints, their norms, and those norms beside the size of the constraints' terms."""

from typing import NamedTuple

from torch import Tensor

from torch_offshell.numerics.domain.domain import l2_norm, mean, safe_root
from torch_offshell.numerics.domain.walled import Slab
from torch_offshell.numerics.kernels.kernel import Kernel
from torch_offshell.observables.observable import OBSERVABLES, Observable, Probe, observable, ratio
from torch_offshell.relativity.riemann import trace_of_product
from torch_offshell.relativity.tensors import (
    AXES,
    Components,
    define,
    dot,
    product,
    rows,
    symmetric,
    total,
)


@Kernel
def _squares(
    fields: Components, inverse_metric: Components, rates: Components, constraints: Components
) -> list[Components]:
    """K⁴ + (K_ab K^ab)² + R_ab R^ab, then K_ab K^ab, H² and M^a M_a."""
    K, K_rate, inverse = map(symmetric, (rows(fields, 2)[1], rows(rates, 2)[1], inverse_metric))
    (H, *M), mixed = constraints, product(inverse, K)
    trace, squared = total(mixed[a][a] for a in AXES), trace_of_product(mixed, mixed)
    ricci = define(
        lambda a, b: K_rate[a][b] - trace * K[a][b] + 2 * dot(K[a], [row[b] for row in mixed])
    )
    ricci_mixed, trace_squared = product(inverse, ricci), trace * trace
    terms = trace_squared * trace_squared + squared * squared
    terms = terms + trace_of_product(ricci_mixed, ricci_mixed)
    return [[terms, squared, H * H, dot([dot(row, M) for row in inverse], M)]]


class MeanSquares(NamedTuple):
    """Means over the grid, each (member,), of the squares of H, M_a and their terms.

    `curvature` is K_ab K^ab + 2κ |E|, which is not a square of H's dimension but has it. `worst`
    is no mean, but the largest violation at a point over the terms of H and k0² there.
    """

    h: Tensor
    m: Tensor
    terms_of_h: Tensor
    terms_of_m: Tensor
    curvature: Tensor
    worst: Tensor


def mean_squares(at: Probe) -> MeanSquares:
    """Return the sizes that make a violation relative.

    The terms of H are K², K_ab K^ab, R_ab and 2κ E. Those of M_a are κ S_a, and the derivative that
    K_ab would have if it varied over the length of the box.
    """
    stage, local = at.stage, at.stage.curvature.local
    counted = stage.domain.counted
    (squares,) = _squares(
        stage.curvature.fields, local.inverse, local.geodesic_rates, stage.constraints
    )
    of_h, curvature, h, m = mean(counted(counted(squares)))
    of_m = curvature * stage.lowest_k_squared
    terms = squares[0] + stage.lowest_k_squared.square().view(-1, 1, 1, 1)
    if stage.densities is not None:
        pointwise = (stage.densities * stage.system.couplings).square()
        sources, terms = mean(counted(counted(pointwise))), terms + pointwise[0]
        diagonal = stage.curvature.mean_inverse.diagonal(dim1=1, dim2=2).T
        of_h, of_m = of_h + sources[0], of_m + (diagonal * sources[1:]).sum(0)
        curvature = curvature + safe_root(sources[0])
    worst = ((squares[2] + squares[3]) / terms).detach().abs().flatten(1).amax(1).sqrt()
    return MeanSquares(h, m, of_h, of_m, curvature, worst)


@observable
def l2_h(at: Probe) -> Tensor:
    """The paper's norm of H."""
    return l2_norm(at.stage.domain.counted(at.stage.constraints[:1])).view(-1, 1, 1, 1)


@observable
def l2_m(at: Probe) -> Tensor:
    """The paper's norm of M_a."""
    return l2_norm(at.stage.domain.counted(at.stage.constraints[1:])).view(-1, 1, 1, 1)


@observable
def relative_h(at: Probe) -> Tensor:
    """The norm of H over that of its terms."""
    squares = at.once(mean_squares)
    return safe_root(ratio(squares.h, squares.terms_of_h).abs()).view(-1, 1, 1, 1)


@observable
def relative_m(at: Probe) -> Tensor:
    """The proper norm of M_a over that of its terms."""
    squares = at.once(mean_squares)
    return safe_root(ratio(squares.m, squares.terms_of_m).abs()).view(-1, 1, 1, 1)


def _component(index: int) -> Observable:
    return Observable(lambda at: at.stage.constraints[index])


for _index, _name in enumerate(("H", "Mx", "My", "Mz")):
    OBSERVABLES.add(_name, _component(_index))


def _at_walls(part: slice) -> Observable:
    """The norm of H or of M_a on the walls' nodes, where no law is imposed. A torus has none."""

    def norm(at: Probe) -> Tensor:
        domain, constraints = at.stage.domain, at.stage.constraints[part]
        kept = domain.on_walls(constraints) if isinstance(domain, Slab) else 0 * constraints
        return l2_norm(kept).view(-1, 1, 1, 1)

    return Observable(norm)


OBSERVABLES.add("wall_h", _at_walls(slice(1)))
OBSERVABLES.add("wall_m", _at_walls(slice(1, None)))
