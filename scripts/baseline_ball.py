"""A lump of curvature in radiation, in plain NumPy, by the equations of spherical symmetry.

It shares no code with the package, and has none of its checks, reports or events. The fields are
g_xx, g_yy, K^x_x, K^y_y, α, ln ρ and the proper velocity, and then K and ln ρ beyond the wall.
"""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

Array = NDArray[np.float64]
W = 1 / 3
_COURANT, _DILUTION = 0.7, 0.2


class Ball:
    """The outer half of 2 n nodes across the diameter, mapped by a sinh."""

    def __init__(self, n: int = 24, width: float = 100, stretch: float = 6) -> None:
        xi, size = -np.cos(np.pi * np.arange(2 * n) / (2 * n - 1)), 12 * width / np.sinh(stretch)
        self.width, self.r = width, size * np.sinh(stretch * xi[n:])
        slope, values = (
            size * stretch * np.cosh(stretch * xi[n:]),
            chebyshev.chebvander(xi, 2 * n - 1),
        )
        to_modes, degrees = np.linalg.inv(values), np.arange(2 * n)

        def folded(matrix: Array) -> list[Array]:
            return [(matrix[:, n:] + sign * matrix[:, n - 1 :: -1]).T for sign in (1, -1)]

        derivative = values[n:, :-1] @ chebyshev.chebder(to_modes)
        self.even, self.odd = folded(derivative / slope[:, None])
        self.damping = folded(values[n:] * (degrees // 2 / (n - 1)) ** 16 @ to_modes)
        self.centre = folded(chebyshev.chebvander([0], 2 * n - 1) @ to_modes)[0][:, 0]
        least = self.centre / (self.r**2 * slope * np.sqrt(1 - xi[n:] ** 2 + n**-2 / 4))
        self.least = least / (least @ self.centre)
        self.weight = slope[-1] / (2 * n - 1) ** 2
        self.spacing = np.diff(self.r, prepend=-self.r[0])

    def geometry(self, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
        """Return R, ∂_s R, R^x_x and R^y_y."""
        root, R = np.sqrt(a), self.r * np.sqrt(b)
        slope = R * (1 / self.r + b @ self.even / (2 * b)) / root
        bending = -(slope @ self.even) / (root * R)
        return R, slope, 2 * bending, bending + (1 - slope**2) / R**2

    def first(self, mu: float) -> Array:
        """Return the slice with K = -3, whose fluid is at rest and has what H = 0 asks for."""
        g, one = np.exp(2 * mu * np.exp(-((self.r / self.width) ** 2))), np.ones_like(self.r)
        *_, radial, across = self.geometry(g, g)
        density = np.log(3 + radial / 2 + across)
        return np.array([g, g, -one, -one, one, density, 0 * one, -3 * one, np.log(3) * one])

    def crossing_rate(self, y: Array) -> float:
        """Return how often the fastest wave crosses a cell in a unit of time."""
        return float((np.maximum(np.sqrt(2 * y[4]), y[4]) / np.sqrt(y[0]) / self.spacing).max())

    def rates(self, y: Array) -> Array:
        """Return ∂t of the fields, in the slicing `cosmic`."""
        a, b, Ka, Kb, alpha, log_rho, v, K_far, log_far = y
        R, slope, radial, across = self.geometry(a, b)
        root, K, rho, rest = np.sqrt(a), Ka + 2 * Kb, np.exp(log_rho), 1 - v * v
        d_alpha, d_log, d_Kb = y[[4, 5, 3]] @ self.even / root
        dd_alpha, d_v = np.array([d_alpha, v]) @ self.odd / root
        inertia, isotropic, d_lambda = (1 + W) * rho / rest, (1 - W) / 2 * rho, d_log / (1 + W)
        squeeze = K - Ka * v * v - d_v - 2 * v * slope / R + W * rest * v * d_lambda
        of_lambda = squeeze / (1 - W * v * v) - v * d_lambda
        of_v = rest * (Ka * v - d_alpha / alpha - W * (d_lambda + v * of_lambda)) - v * d_v
        rates = np.array([
            -2 * alpha * a * Ka,
            -2 * alpha * b * Kb,
            alpha * (radial + K * Ka - inertia * v * v - isotropic) - dd_alpha,
            alpha * (across + K * Kb - isotropic) - d_alpha * slope / R,
            alpha * (np.log(alpha) * K_far / 3 - 2 * (K - K_far)),
            alpha * (1 + W) * of_lambda,
            alpha * of_v,
            K_far**2 - 3 * (1 - W) / 2 * np.exp(log_far),
            (1 + W) * K_far,
        ])  # fmt: skip
        H = 2 * Kb * (2 * Ka + Kb) + radial + 2 * across - 2 * (inertia - W * rho)
        M = 2 * (Ka - Kb) * slope / R - 2 * d_Kb - inertia * v
        pull, sound, speed = alpha[-1] / (root[-1] * self.weight), W**0.5, np.sqrt(2 / alpha[-1])
        incoming = pull * (np.arctanh(v[-1]) - sound * (log_rho - log_far)[-1] / (1 + W)) / 2
        gauge = K - K_far - (d_alpha / alpha + (1 - 1 / alpha) / (root * self.r)) / speed
        violation = (alpha * (M / 2 - H / 4))[-1]
        rates[[2, 3, 5, 6], -1] += (
            -pull * speed * gauge[-1] - 2 * violation,
            violation,
            (1 + W) * incoming,
            -sound * incoming,
        )
        rates[:6] -= self.crossing_rate(y) * (y[:6] @ self.damping[0])
        rates[6] -= self.crossing_rate(y) * (v @ self.damping[1])
        for pair in (rates[:2], rates[2:4]):  # The centre stays isotropic.
            pair -= np.outer([2 / 3, -1 / 3], (pair[0] - pair[1]) @ self.centre * self.least)
        return rates

    def step(self, y: Array) -> Array:
        """Take a step of RK4."""
        h = min(_COURANT / self.crossing_rate(y), _DILUTION / np.abs(y[4] * y[2:4]).max())
        first = self.rates(y)
        second = self.rates(y + h / 2 * first)
        third = self.rates(y + h / 2 * second)
        return y + h / 6 * (first + 2 * (second + third) + self.rates(y + h * third))

    def collapses(self, mu: float) -> tuple[bool, int]:
        """Return whether a lump forms a horizon before it disperses, and the number of steps."""
        y, first, steps = self.first(mu), 1 - (1 - 2 * mu / np.e) ** 2, 0
        while np.isfinite(y := self.step(y)).all():
            (R, slope, *_), steps = self.geometry(y[0], y[1]), steps + 1
            U, expansion = -R * y[3], -R * y[7] / 3
            if (-np.abs(slope) > U).any():
                break
            is_inside = np.interp(self.width, self.r, expansion) < 1
            if is_inside and (1 - slope**2 + U**2 - expansion**2).max() < first / 2:
                return False, steps
        return True, steps

    def threshold(self, low: float, high: float, width: float) -> tuple[float, int]:
        """Return the threshold by bisection, and the number of all steps."""
        total = 0
        while high - low > width:
            with np.errstate(all="ignore"):
                collapses, steps = self.collapses(middle := (low + high) / 2)
            low, high = (low, middle) if collapses else (middle, high)
            total += steps
        return (low + high) / 2, total
