"""Dormand and Prince's scheme of order 8, with embedded ones of orders 5 and 3."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from torch_offshell.numerics.schemes.scheme import SCHEMES, Scheme


def _dense_weights(tableau: Any) -> list[list[float]]:
    """Expand θ (F0 + (1 - θ) (F1 + θ (F2 + …))), of Hairer, Nørsett and Wanner's section II.6."""
    first, *_, last = np.eye(tableau.n_stages + 1, tableau.n_stages + 4)
    step = np.pad(tableau.B, (0, 4))
    factors = [step, first - step, 2 * step - first - last, *tableau.D]
    theta = Polynomial([0, 1])
    shapes = [(theta ** (i // 2 + 1) * (1 - theta) ** ((i + 1) // 2)).coef[1:] for i in range(7)]
    return [*(np.transpose(factors) @ [np.pad(row, (0, 7 - len(row))) for row in shapes]).tolist()]


def _scheme() -> Scheme:
    from scipy.integrate import DOP853  # Slow to import.

    stages = DOP853.n_stages
    extra = zip(DOP853.C_EXTRA.tolist(), DOP853.A_EXTRA.tolist(), range(1, 4), strict=True)
    return Scheme(
        nodes=DOP853.C.tolist(),
        matrix=[row[:stage].tolist() for stage, row in enumerate(DOP853.A)],
        weights=DOP853.B.tolist(),
        dense_weights=_dense_weights(DOP853),
        dense_stages=[
            (1.0, DOP853.B.tolist()),
            *((node, row[: stages + index]) for node, row, index in extra),
        ],
        order=8,
        courant_limit=5.5,  # It turns unstable at 5.9.
        rate_limit=1.2,
        error_weights=(DOP853.E5[:stages].tolist(), DOP853.E3[:stages].tolist()),
    )


SCHEMES.add_later("dop853", _scheme)
