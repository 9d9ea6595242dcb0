"""Dormand and Prince's scheme of order 8, with embedded ones of orders 5 and 3."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853

from torch_offshell.numerics.schemes.scheme import SCHEMES, Scheme

_STAGES = DOP853.n_stages


def _dense_weights() -> list[list[float]]:
    """Expand θ (F0 + (1 - θ) (F1 + θ (F2 + …))), of Hairer, Nørsett and Wanner's section II.6."""
    (first, *_, last), step = np.eye(_STAGES + 1, _STAGES + 4), np.pad(DOP853.B, (0, 4))
    factors = [step, first - step, 2 * step - first - last, *DOP853.D]
    theta = Polynomial([0, 1])
    shapes = [(theta ** (i // 2 + 1) * (1 - theta) ** ((i + 1) // 2)).coef[1:] for i in range(7)]
    return [*(np.transpose(factors) @ [np.pad(row, (0, 7 - len(row))) for row in shapes]).tolist()]


_EXTRA = zip(DOP853.C_EXTRA.tolist(), DOP853.A_EXTRA.tolist(), range(1, 4), strict=True)

SCHEMES.add(
    "dop853",
    Scheme(
        nodes=DOP853.C.tolist(),
        matrix=[row[:stage].tolist() for stage, row in enumerate(DOP853.A)],
        weights=DOP853.B.tolist(),
        dense_weights=_dense_weights(),
        dense_stages=[
            (1.0, DOP853.B.tolist()),
            *((node, row[: _STAGES + index]) for node, row, index in _EXTRA),
        ],
        order=8,
        courant_limit=5.5,  # It turns unstable at 5.9.
        rate_limit=1.2,
        error_weights=(DOP853.E5[:_STAGES].tolist(), DOP853.E3[:_STAGES].tolist()),
    ),
)
