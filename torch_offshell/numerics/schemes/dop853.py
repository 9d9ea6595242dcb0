"""Dormand and Prince's scheme of order 8, with embedded ones of orders 5 and 3."""

from scipy.integrate import DOP853

from torch_offshell.numerics.schemes.scheme import SCHEMES, Scheme

_STAGES = DOP853.n_stages

SCHEMES.add(
    "dop853",
    Scheme(
        nodes=DOP853.C.tolist(),
        matrix=[row[:stage].tolist() for stage, row in enumerate(DOP853.A)],
        weights=DOP853.B.tolist(),
        order=8,
        courant_limit=5.5,  # It turns unstable at 5.9.
        rate_limit=1.2,
        error_weights=(DOP853.E5[:_STAGES].tolist(), DOP853.E3[:_STAGES].tolist()),
    ),
)
