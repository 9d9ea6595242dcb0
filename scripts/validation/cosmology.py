"""Matter and cosmology."""

from collections.abc import Iterator

import numpy as np
import torch

import torch_offshell as offshell

from .common import DOCS, deviation, expect, header, row, study
from .sweeps import random_slice

_CORRECTED = "paper,discrete,projected"
_ROUGH = {"phi0": 5.8, "dphi": 0.3, "n": 20, "box": 0.4, "dt": 0.05, "tolerance": 1e-6}
_WAVES = "cos(2*pi*x/Lx) + cos(2*pi*y/Ly) + cos(2*pi*z/Lz)"


def exact_matter() -> Iterator[str]:
    """Converge on both exact solutions along each axis, to t = 1. Three minutes."""
    yield header("Data", "Axis", "8 points", "16", "32", "Order in time")
    for name in ("scalar-wave", "dust-wave"):
        for axis in "xyz":

            def error(points: int, dt: float, name: str = name, axis: str = axis) -> float:
                n = [points if other == axis else 1 for other in "xyz"]
                data = offshell.initial_data(name, n=n, direction=axis)
                return (
                    offshell.evolve(data, t_end=1, dt=dt, compile="on").norms["error"].max().item()
                )

            errors = [error(points, 0.004) for points in (8, 16, 32)]
            order = np.log2(error(32, 0.04) / error(32, 0.02))
            expect(errors[-1] < 1e-8 and abs(order - 4) < 0.2, f"{name} converges along {axis}")
            yield row(name, axis, *errors, f"{order:.2f}")


def _rough_matter(n: int) -> offshell.Slice:
    """Return a scalar field and Λ on a metric with no symmetry, which violate the constraints."""
    base, other = random_slice(0, 0.01, -0.9, n), random_slice(1, 0.02, 0, n).K
    fields = {"phi": 0.1 + other[:, 0, 0], "phi_dot": other[:, 0, 1]}
    matter = offshell.Matter(kappa=8 * np.pi, potential="phi^2 / 2", Lambda=0.1)
    return offshell.Slice(base.g, base.K, matter=matter, fields=fields)


def against_aurel() -> Iterator[str]:
    """Compare with aurel's finite differences, which converge on our values. Two minutes."""
    import aurel  # GPL, and so only for this check: pip install aurel

    from torch_offshell.numerics.domain.domain import Domain

    yield header("Grid", "H", "M_a", "E_ab", "B_ab")
    found = []
    for n in (16, 32):
        data = offshell.project(_rough_matter(n)).slice  # Off shell, Weyl has no one definition.
        errors = {}
        for key, slice_ in (("constraints", _rough_matter(n)), ("weyl", data)):
            axes = {f"{k}{a}": v for a in "xyz" for k, v in (("N", n), ("d", 2 * np.pi / n))}
            axes |= {f"{a}min": 0.0 for a in "xyz"}
            domain = aurel.FiniteDifference(axes, boundary="periodic", fd_order=8, verbose=False)
            core = aurel.AurelCore(domain, verbose=False, Lambda=0.1)
            g, phi = slice_.g[0].numpy(), slice_.fields["phi"][0]
            d = torch.cat([slice_.fields["phi_dot"], Domain(n).gradient(phi)]).numpy()
            g4 = np.zeros((4, 4, n, n, n))
            g4[0, 0], g4[1:, 1:] = -1, g
            squared = np.einsum(
                "...ab,a...,b...->...", np.linalg.inv(g4.transpose(2, 3, 4, 0, 1)), d, d
            )
            stress = d[:, None] * d - g4 * (squared + phi.numpy() ** 2) / 2
            core.data.update(gammadown3=g, Kdown3=slice_.K[0].numpy(), Tdown4=stress)
            core.freeze_data()
            if key == "constraints":
                M = torch.cat([offshell.measure(slice_, f"M{a}") for a in "xyz"])
                ours = {"Hamiltonian": offshell.measure(slice_, "H")[0], "Momentumdown3": M}
            else:
                parts = {"eweyl_n_down3": "electric_weyl", "bweyl_n_down3": "magnetic_weyl"}
                ours = {name: offshell.measure(slice_, part)[0] for name, part in parts.items()}
            for name, value in ours.items():
                errors[name] = float(np.abs(core[name] - value.numpy()).max() / value.abs().max())
        found.append(np.array(list(errors.values())))
        yield row(f"{n}³", *errors.values())
    expect((found[1] < found[0] / 30).all() and found[1].max() < 1e-3, "aurel converges on us")


def law_with_matter() -> Iterator[str]:
    """Follow the law to t = 2 with a scalar field, a fluid and Λ together. Two minutes."""
    initial = {"phi": f"0.3 + 0.03 * ({_WAVES})", "phi_dot": "0.05 * cos(x) * cos(y)"}
    initial |= {"rho": "0.1 + 0.01 * cos(z)", "vx": "0.03 * sin(x)", "trace_K": -0.6}
    settings = {"potential": "phi^2 / 2", "w": 1 / 3, "Lambda": 0.05, "slicing": "cosmic"}
    run = study(
        "matter-law", method=_CORRECTED, initial=initial, n=20, t_end=2, law="decay", **settings
    )
    yield header("Method", "H off the law", "M off the law")
    for method, *off in zip(
        run.members["method"], deviation(run.l2_h, run.t), deviation(run.l2_m, run.t), strict=True
    ):
        expect(max(off) < 1e-3, f"{method} follows the law with matter")
        yield row(method, *off)


def inflation() -> Iterator[str]:
    """Inflate rough data for 50 e-folds, in three systems of units. Four minutes."""
    yield header("Lengths", "Gradient / V", "e-folds", "Greatest relative H", "Most iterations")
    efolds = []
    for L in (1, 1e-6, 1e20):
        scaled = {"box": _ROUGH["box"] * L, "dt": _ROUGH["dt"] * L, "t_end": 80 * L}
        potential = f"3 * (1 - exp(-sqrt(2/3) * phi))^2 / {L}^2"
        settings = _ROUGH | scaled | {"potential": potential, "method": "discrete"}
        run = study(f"inflation-{L:g}", "inflation", until="efolds > 50", **settings)
        efolds.append(run.members["efolds"][0])
        worst, most = (np.nanmax(run.norms[name]) for name in ("relative_h", "iterations"))
        roughness = run.norms["roughness"][0, 0]
        expect(roughness > 5 and efolds[-1] > 50 and worst < 1e-5 and most <= 10, "it inflates")
        yield row(f"× {L:g}", f"{roughness:.1f}", f"{efolds[-1]:.12f}", worst, f"{most:.1f}")
    expect(np.ptp(efolds) < 1e-9, "the units change no e-folds")


def inflation_map() -> Iterator[str]:
    """Run the bundled inflation, and draw the manual's map. A minute."""
    run = study("inflation-map", "inflation")
    inflated, trusted = run.members["efolds"] > 10, run.members["t_trusted"]
    expect(0 < inflated.sum() < len(inflated), "some members inflate, and some do not")
    (DOCS / "inflation.png").write_bytes((run.path / "map.png").read_bytes())
    yield header("Members", "Finished", "Reach 10 e-folds", "Trusted to their last report")
    whole = (trusted >= run.t[np.isfinite(run.l2_h).sum(axis=1) - 1]).sum()
    expect(whole == len(inflated), "every member is trusted to its last report")
    yield row(len(inflated), run.status.count("finished"), inflated.sum(), whole)


def contraction() -> Iterator[str]:
    """Run the bundled slow contraction. Half a minute."""
    run = study("contraction", "slow-contraction")
    growth = np.log(run.members["mean_K"] / run.norms["mean_K"][:, 0]).min()
    off = max(
        np.abs(run.members[f"{which}_epsilon"] - 12.5).max() for which in ("least", "greatest")
    )
    rest = [np.abs(run.members[name]).max() for name in ("omega_shear", "curvature", "relative_h")]
    expect(growth > 29.9 and off < 1e-3 and max(rest[:2]) < 1e-12, "it reaches its attractor")
    yield header("Growth of ln K", "Off the attractor", "Ω of shear", "R / K²", "Relative H")
    yield row(f"{growth:.2f}", off, *rest)
