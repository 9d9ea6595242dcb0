"""The classical fourth-order Runge-Kutta scheme."""

from torch_offshell.numerics.schemes.scheme import SCHEMES, Scheme

RK4 = Scheme(
    nodes=(0.0, 0.5, 0.5, 1.0),
    matrix=((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)),
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    dense_weights=((1, -3 / 2, 2 / 3), (0, 1, -2 / 3), (0, 1, -2 / 3), (0, -1 / 2, 2 / 3)),
    order=4,
    courant_limit=2.3,  # It turns unstable at 2.8.
    rate_limit=0.4,  # An error of 1e-4 a step.
    error_weights=(
        (1 / 6, 1 / 3, -2 / 3, 1 / 6),
        (-5 / 6, 1 / 3, 1 / 3, 1 / 6),
    ),  # Midpoint, Euler.
)
SCHEMES.add("rk4", RK4)
