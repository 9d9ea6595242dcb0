import subprocess
import sys

import pytest
import torch

from tests.support import curved_slice, noise, stage_of
from torch_offshell.numerics.kernels import kernel as kernels
from torch_offshell.numerics.kernels.cache import cache_folder
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.kernel import Kernel, fusion
from torch_offshell.numerics.kernels.rules import FUNCTIONS
from torch_offshell.relativity.brown_lowe import LinearisedConstraints
from torch_offshell.relativity.riemann import local_terms

WITHOUT_A_COMPILER = """
import os
os.environ.update(CXX="/no/such/compiler", OFFSHELL_CACHE_DIR=os.path.abspath("cache"))
from torch_offshell.cli.main import main
main("run --n 8 --t-end 0.04 --method paper --compile on --device cpu".split())
"""


def test_compiled_kernels_equal_eager_ones_bit_for_bit_and_compile_once(monkeypatch):
    def results(n, members):
        stage = stage_of(curved_slice(0, n, members=members))
        applied, _ = LinearisedConstraints(stage).apply(stage.packed[2:6])
        return stage.curvature.geodesic_rates(), stage.constraints, applied

    for n, members in [(6, 2), ((7, 9, 5), 1), ((3, 1, 1), 1), (8, 5)]:
        with torch.no_grad(), fusion(True):
            fused = results(n, members)
        assert all(map(torch.equal, fused, results(n, members)))
        monkeypatch.setattr(kernels, "fuse", None)  # Any further compilation fails.
    assert not Kernel.compiler_failed


@pytest.mark.parametrize("n", [(20, 20, 20), (21, 19, 17)])
def test_kernels_that_stream_their_fields_change_no_bit_whether_or_not_those_are_aligned(n):
    fields = noise(12, 2, *n)
    fields[[0, 3, 5]] += 9
    arguments = fields, noise(18, 2, *n), noise(6, 2, *n)
    with torch.no_grad(), fusion(True):
        fused = local_terms(*arguments)
    assert all(map(torch.equal, fused, local_terms(*arguments)))
    assert not Kernel.compiler_failed
    assert any("fetch(reads" in path.read_text() for path in cache_folder().glob("kernel-*.py"))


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


OPERATIONS = {
    **{name: lambda x, y, f=rule.function: f(x) * y for name, rule in FUNCTIONS.items()},
    "acosh": lambda x, y: (1 + x).acosh(),
    "arithmetic": lambda x, y: -x / y + (2 - x) * (y - 1) + 3 / (1 + y) - x / 2 + abs(x - 2),
    "powers": lambda x, y: x**y + x**3 + 2**y + x**0.5 + (x - x) ** 1,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_rule_agrees_with_autograd_forwards_backwards_and_twice(name):
    operation, generator = OPERATIONS[name], torch.Generator().manual_seed(0)
    x, y, dx, dy = 0.1 + 0.8 * torch.rand(4, 1, 2, 3, 1, 1, generator=generator).double()
    kernel = Kernel(lambda u, v: [[operation(u[0], v[0]), 2.0]])

    def slope(x, y):
        return torch.func.jvp(operation, (x, y), (dx, dy))[1]

    torch.testing.assert_close(kernel.tangent(Dual(x, dx), Dual(y, dy))[0][:1], slope(x, y))
    nested = operation(Dual(Dual(x, dx), Dual(dx, 0.0)), Dual(Dual(y, dy), Dual(dy, 0.0)))
    torch.testing.assert_close(nested.slope.slope, torch.func.jvp(slope, (x, y), (dx, dy))[1])
    inputs = x.requires_grad_(), y.requires_grad_()
    found, wanted = (
        torch.autograd.grad(result.sum(), inputs, materialize_grads=True)
        for result in (kernel(*inputs)[0], operation(*inputs))
    )
    torch.testing.assert_close(found, wanted)


def test_without_a_compiler_the_eager_path_takes_over_with_one_line():
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_COMPILER], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "1 finished" in done.stdout
    (notice,) = done.stderr.splitlines()
    assert "eager path" in notice
