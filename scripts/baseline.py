"""The method as the paper describes it, in plain NumPy and SciPy.

Derivatives are one-dimensional real FFTs, tensors are full 3 x 3 arrays contracted by einsum, and
each stage is solved by SciPy's GMRES with the paper's diagonal preconditioner, starting from the
previous stage's solution. It shares no code with the package, so it serves both as the benchmark's
baseline and as a check.

    python scripts/baseline.py      # ten steps of the paper's run, about half a minute
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.sparse.linalg import LinearOperator, gmres

Array = NDArray[np.float64]
SPACE = (-3, -2, -1)


class Baseline:
    """One spacetime with unit lapse and no shift, on n³ points in a box of 2π."""

    def __init__(self, n: int = 20, rate: float = 0.4, tolerance: float = 1e-6) -> None:
        self.n, self.rate, self.tolerance = n, rate, tolerance
        modes = np.fft.fftfreq(n, 1 / n)
        k = np.array(np.meshgrid(modes, modes, np.fft.rfftfreq(n, 1 / n), indexing="ij"))
        self.not_nyquist = (np.abs(k) < n / 2).all(axis=0)
        self.kept = (np.abs(k) <= n // 2 - 2).all(axis=0)
        half = np.fft.rfftfreq(n, 1 / n)
        self.ik = [(1j * half * (half < n / 2)).reshape(-1, *[1] * (2 - axis)) for axis in range(3)]
        self.mean_k_squared = np.mean(np.where(np.abs(modes) < n / 2, modes, 0) ** 2)
        self.unknowns = np.zeros(4 * n**3)
        self.applications = 0

    def initial_data(self, A: float = 0.02, eps1: float = 0.01, eps2: float = 0.0005) -> Array:
        """Return the paper's (g, K) as (2, 3, 3, n, n, n)."""
        cosine = np.cos(np.meshgrid(*[np.arange(self.n) * 2 * np.pi / self.n] * 3, indexing="ij"))
        state = np.zeros((2, 3, 3, *cosine[0].shape))
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            state[0, a, a], state[1, a, a] = 1, A / 3
            state[1, a, b] = state[1, b, a] = eps1 * cosine[c] ** 2 + eps2 * cosine[a] * cosine[b]
        return state

    def keep(self, field: Array, modes: NDArray[np.bool_]) -> Array:
        """Remove all other modes."""
        return fft.irfftn(fft.rfftn(field, axes=SPACE) * modes, s=(self.n,) * 3, axes=SPACE)

    def _derivative(self, field: Array, axis: int) -> Array:
        return fft.irfft(self.ik[axis] * fft.rfft(field, axis=axis - 3), self.n, axis=axis - 3)

    def gradient(self, field: Array) -> Array:
        """Return ∂_a field, with the new index first."""
        return np.array([self._derivative(field, axis) for axis in range(3)])

    def divergence(self, field: Array) -> Array:
        """Return ∂_a field[a]."""
        return sum(self._derivative(field[axis], axis) for axis in range(3))

    def geometry(self, state: Array) -> dict[str, Array]:
        """Return the connection, the curvature and the constraints."""
        g, K = state
        inverse = np.linalg.inv(g.transpose(2, 3, 4, 0, 1)).transpose(3, 4, 0, 1, 2).copy()
        dg = self.gradient(g)
        low = (np.einsum("abd...->dab...", dg) + np.einsum("bad...->dab...", dg) - dg) / 2
        Gamma = np.einsum("cd...,dab...->cab...", inverse, low)
        trace = np.einsum("cca...->a...", Gamma)
        d_trace = self.gradient(trace)
        ricci = (
            self.divergence(Gamma)
            - (d_trace + d_trace.swapaxes(0, 1)) / 2
            + np.einsum("c...,cab...->ab...", trace, Gamma)
            - np.einsum("cad...,dbc...->ab...", Gamma, Gamma)
        )
        mixed = np.einsum("ac...,cb...->ab...", inverse, K)
        trace_K, K_squared = np.einsum("aa...", mixed), np.einsum("ab...,ba...", mixed, mixed)
        R = np.einsum("ab...,ab...", inverse, ricci)
        result = {"inverse": inverse, "Gamma": Gamma, "trace": trace, "ricci": ricci, "R": R}
        result |= {"mixed": mixed, "trace_K": trace_K, "K_squared": K_squared}
        result["div_K"], result["dK"] = self._div_mixed(result, mixed), self.gradient(trace_K)
        return result | {"H": trace_K**2 - K_squared + R, "M": result["div_K"] - result["dK"]}

    def _div_covector(self, at: dict[str, Array], covector: Array) -> Array:
        vector = np.einsum("ab...,b...->a...", at["inverse"], covector)
        return self.divergence(vector) + np.einsum("a...,a...", at["trace"], vector)

    def _div_mixed(self, at: dict[str, Array], mixed: Array) -> Array:
        return (
            self.divergence(mixed)
            + np.einsum("b...,ba...->a...", at["trace"], mixed)
            - np.einsum("cab...,bc...->a...", at["Gamma"], mixed)
        )

    def _longitudinal(self, at: dict[str, Array], g: Array, W: Array) -> Array:
        DW = self.gradient(W) - np.einsum("cab...,c...->ab...", at["Gamma"], W)
        return DW + DW.swapaxes(0, 1) - 2 / 3 * g * np.einsum("ab...,ab...", at["inverse"], DW)

    def _solve(self, at: dict[str, Array], g: Array, source: Array) -> Array:
        potential = 4 * at["trace_K"] ** 2 - 12 * at["K_squared"] + 4 * at["R"]
        coupling = 6 * (at["div_K"] - at["dK"] / 3)

        def operator(vector: Array) -> Array:
            self.applications += 1
            u = vector.reshape(source.shape)
            LW = np.einsum("ac...,cb...->ab...", at["inverse"], self._longitudinal(at, g, u[1:]))
            scalar = (
                -8 * self._div_covector(at, self.gradient(u[0]))
                - 2 * np.einsum("ab...,ba...", at["mixed"], LW)
                - potential * u[0]
            )
            result = np.array([scalar, *(self._div_mixed(at, LW) - coupling * u[0])])
            return self.keep(result, self.not_nyquist).ravel()

        along = np.einsum("aa...->a...", at["inverse"]) * self.mean_k_squared
        diagonal = np.array([8 * along.sum(0) - potential, *(-along.sum(0) - along / 3)]).ravel()
        shape = (source.size, source.size)
        self.unknowns, failure = gmres(
            LinearOperator(shape, operator, dtype=float),
            self.keep(source, self.not_nyquist).ravel(),
            x0=self.unknowns,
            rtol=self.tolerance,
            restart=200,
            maxiter=10,
            M=LinearOperator(shape, lambda vector: vector / diagonal, dtype=float),
        )
        if failure:
            raise RuntimeError("The baseline's GMRES did not converge.")
        return self.unknowns.reshape(source.shape)

    def rates(self, state: Array, corrected: bool) -> Array:
        """Return ∂t (g, K)."""
        (g, K), at = state, self.geometry(state)
        H, M, trace_K = at["H"], at["M"], at["trace_K"]
        K_rate = trace_K * K - 2 * np.einsum("ac...,cb...->ab...", K, at["mixed"]) + at["ricci"]
        if not corrected:
            return np.array([-2 * K, K_rate])
        old_H = 2 * trace_K * H - 2 * self._div_covector(at, M)
        old_M = trace_K * M - self.gradient(H) / 2
        u = self._solve(at, g, np.array([-self.rate * H - old_H, *(-self.rate * M - old_M)]))
        K_rate += self._longitudinal(at, g, u[1:]) - 2 * (K - trace_K * g) * u[0]
        return np.array([-2 * K + 4 * g * u[0], K_rate])

    def step(self, state: Array, dt: float = 0.04, corrected: bool = True) -> Array:
        """Take one RK4 step, and filter."""
        k1 = self.rates(state, corrected)
        k2 = self.rates(state + dt / 2 * k1, corrected)
        k3 = self.rates(state + dt / 2 * k2, corrected)
        k4 = self.rates(state + dt * k3, corrected)
        return self.keep(state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4), self.kept)

    def norms(self, state: Array) -> tuple[float, float]:
        """Return the paper's L2 H and L2 M."""
        at = self.geometry(state)
        return float(np.sqrt(np.mean(at["H"] ** 2))), float(np.sqrt(3 * np.mean(at["M"] ** 2)))


if __name__ == "__main__":
    baseline = Baseline()
    fields = baseline.initial_data()
    for index in range(1, 11):
        fields = baseline.step(fields)
        l2_h, l2_m = baseline.norms(fields)
        print(f"t = {0.04 * index:.2f}  L2 H = {l2_h:.6e}  L2 M = {l2_m:.6e}")
    print(f"{baseline.applications / 40:.0f} operator applications a solve")
