import subprocess
import sys

import torch

from tests.support import curved_slice, stage_of
from torch_offshell.numerics import kernels
from torch_offshell.numerics.kernels import Kernel, fusion
from torch_offshell.relativity.operator import LinearisedConstraints

WITHOUT_A_COMPILER = """
import os
os.environ.update(CXX="/no/such/compiler", TORCHINDUCTOR_CACHE_DIR=os.path.abspath("cache"))
from torch_offshell.cli.main import main
main("run --n 8 --t-end 0.04 --method paper --compile on --device cpu".split())
"""


def test_compiled_kernels_equal_eager_ones_bit_for_bit_and_compile_once(monkeypatch):
    def results(n, members):
        curvature = stage_of(curved_slice(0, n, members=members)).curvature
        applied, _ = LinearisedConstraints(curvature).apply(curvature.fields[2:6])
        return curvature.geodesic_rates, curvature.constraints, applied

    for n, members in [(6, 2), ((7, 9, 5), 1), ((3, 1, 1), 1), (8, 5)]:
        with torch.no_grad(), fusion(True):
            fused = results(n, members)
        assert all(map(torch.equal, fused, results(n, members)))
        monkeypatch.setattr(kernels, "fuse", None)  # Any further compilation fails.
    assert not Kernel.compiler_failed


def test_stored_code_is_loaded_without_tracing_but_only_for_the_same_formula(monkeypatch):
    def kernel(factor):
        return Kernel(lambda u, v: [[factor * u[0] - v[1]], [u[0] * v[0]]])

    u, v = torch.arange(90.0, dtype=torch.float64).view(3, 2, 5, 3, 1).split([1, 2])
    with fusion(True):
        assert torch.equal(kernel(2)(u, v)[0], 2 * u - v[1])
        assert torch.equal(kernel(3)(u, v)[0], 3 * u - v[1])
        monkeypatch.setattr(torch, "compile", None)
        assert torch.equal(kernel(2)(u, v)[0], 2 * u - v[1])
    assert not Kernel.compiler_failed


def test_a_kernels_gradient_agrees_with_finite_differences():
    @Kernel
    def formula(u, v):
        ratio = (u[0] - v[0]) / u[1]
        return [[-ratio * ratio + 2 * u[0], v[0]], [3 / v[0] - ratio]]

    generator = torch.Generator().manual_seed(0)
    u, v = (1 + torch.rand(n, 2, 2, 1, 1, generator=generator).double() for n in (3, 1))
    assert torch.autograd.gradcheck(
        lambda *x: tuple(formula(*x)), (u.requires_grad_(), v.requires_grad_())
    )


def test_without_a_compiler_the_eager_path_takes_over_with_one_line():
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_COMPILER], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "1 finished" in done.stdout
    (notice,) = done.stderr.splitlines()
    assert "eager path" in notice
