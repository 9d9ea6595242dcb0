import subprocess
import sys

import pytest
import torch

from tests.support import curved_slice, noise, stage_of
from torch_offshell.numerics.kernels import compiler
from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.kernel import Kernel, compiling
from torch_offshell.numerics.kernels.replay import Recordings, repeated, replaying
from torch_offshell.numerics.kernels.rules import FUNCTIONS
from torch_offshell.relativity.brown_lowe import LinearisedConstraints

WITHOUT_A_COMPILER = """
import os
os.environ.update(CXX="/no/such/compiler", OFFSHELL_CACHE_DIR=os.path.abspath("cache"))
from torch_offshell.cli.main import main
main("run --n 8 --t-end 0.04 --method paper --compile on --device cpu".split())
"""


def is_compiled(kernel):
    return all(program._native for program in kernel._programs.values())


@pytest.mark.parametrize("threads", [1, 2])
def test_compiled_kernels_equal_eager_ones_bit_for_bit_and_compile_once(threads, monkeypatch):
    def results(n, members):
        stage = stage_of(curved_slice(0, n, members=members))
        applied, _ = LinearisedConstraints(stage).apply(stage.packed[2:6])
        return stage.curvature.geodesic_rates(), stage.constraints, applied

    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    for n, members in [(6, 2), ((7, 9, 5), 1), ((3, 1, 1), 1), (8, 5), ((21, 19, 23), 2)]:
        with torch.no_grad(), compiling("on"):
            compiled = results(n, members)
        assert all(map(torch.equal, compiled, results(n, members)))
        monkeypatch.setattr(compiler, "function", None)  # Any further compilation fails.
    assert is_compiled(LinearisedConstraints.operator)


def test_each_printed_operation_has_pytorchs_bits_with_any_broadcasting():
    def formula(u, v, w):
        return [[3 / u[0] - u[1] / 3, abs(-u[0]).sqrt() * v[0], 2.5], [u[0] ** 2 + w[0] ** 3, v[1]]]

    kernel, arguments = (
        Kernel(formula),
        (noise(2, 3, 5, 1, 3), noise(2, 3, 1, 1, 1), noise(1, 1, 5, 1, 3)),
    )
    with compiling("on"):
        compiled = kernel(*arguments)
    assert is_compiled(kernel) and all(map(torch.equal, compiled, kernel(*arguments)))
    u, v, _ = arguments
    assert torch.equal(compiled[0][1], u[0].abs().sqrt() * v[0])


def test_stored_code_is_used_at_once_but_only_for_the_same_formula(monkeypatch, tmp_path):
    monkeypatch.setenv("OFFSHELL_CACHE_DIR", str(tmp_path / "cache"))
    u, v = torch.arange(90.0, dtype=torch.float64).view(3, 2, 5, 3, 1).split([1, 2])
    for factor, choice, wanted in [
        (2, "auto", False),
        (2, "on", True),
        (2, "auto", True),
        (3, "auto", False),
    ]:
        kernel = Kernel(lambda u, v, factor=factor: [[factor * u[0] - v[1]], [u[0] * v[0]]])
        with compiling(choice):
            assert torch.equal(kernel(u, v)[0], factor * u - v[1])
        assert is_compiled(kernel) == wanted


@pytest.mark.parametrize(
    ("function", "is_replayed"),
    [
        (lambda x: (x.sin() * x.sum()).add_(torch.tensor(2.0).mul_(x[0])), True),
        (lambda x: x * x.max().item(), False),
        (lambda x: x + float(x.numpy().sum()), False),
        (lambda x: x if x[0] > 15 else -x, False),
        (lambda x: x[x > 15].sum(), False),
        (lambda x: torch.fft.rfft(x.double().square()).conj().imag + 1, False),
    ],
)
def test_a_function_is_replayed_unless_it_reads_a_value(function, is_replayed):
    calls = []
    counted = repeated(lambda x: calls.append(0) or function(x))
    inputs = [torch.arange(3.0) + shift for shift in range(20)]
    with replaying(Recordings()), torch.no_grad():
        results = [counted(x) for x in inputs]
    assert all(map(torch.equal, results, map(function, inputs)))
    assert (len(calls) < 20) == is_replayed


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
