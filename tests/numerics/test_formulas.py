import math
import random

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from torch_offshell.numerics.formulas.formula import Formula, Scope
from torch_offshell.numerics.kernels.dual import Dual

VALUES = {"a": 2.0, "b": 3.0, "lambda": 0.5, "φ": 0.25}


def value(text, **values):
    values = VALUES | values
    return Formula("f", text).checked(Scope(values, values.get))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-a^2", -4),
        ("a^b^2", 512),
        ("2^-a * b", 0.75),
        ("a - b - 1 + +1", -1),
        ("12 / a / b", 2),
        ("lambda * φ ** 2", 1 / 32),
        ("a × (1 − b)\n + .5e1", 1),
        ("cos(pi) + ln(exp(2)) + min(a, b) * max(a, b)", 7),
        ("a < b and not a > b or 0 > 1", 1),
        ("where(a >= b, log(-1), 7)", 7),
    ],
)
def test_a_formula_reads_as_in_print(text, wanted):
    assert value(text) == pytest.approx(wanted)


def test_random_arithmetic_agrees_with_pythons():
    rng = random.Random(0)

    def text(depth):
        if not depth:
            return rng.choice(["a", "b", "1.5", "-a", "a**2", "-b**-1"])
        inner = f"{text(depth - 1)} {rng.choice('+-*/')} {text(rng.randrange(depth))}"
        return rng.choice([inner, inner, f"({inner} + 0.37)", f"tanh({inner} + 0.37)"])

    for sample in (text(4) for _ in range(200)):
        assert value(sample) == pytest.approx(eval(sample, {"tanh": math.tanh, **VALUES}))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + lamda", r"character 5 of .a \+ ▶lamda.*Did you mean 'lambda'"),
        ("sqr(a)", "▶sqr.*Did you mean 'sqrt'"),
        ("a * (b + (1)", r"a \* ▶\(b.*never closed"),
        ("a + b)", r"▶\).*closes nothing"),
        ("2 a", "▶a.*operator is missing"),
        ("a(b)", r"product with \*"),
        ("a +", "the formula ends"),
        ("", "the formula ends"),
        ("a²", r"\^"),
        ("1 < a < 3", "'and'"),
        ("sin(a, b)", "takes 1 argument"),
        ("sin * 2", "needs brackets"),
        ("1 + 2 * log(a - 2)", r"▶log.*not finite"),
        ("b + 1 / (a - 2)", "▶/.*not finite"),
        ("9^9^9^9", "not finite"),
        ("1e999", "too large"),
        ("a" * 100_001, "past the limit of 100000"),
        ("a = b", "Compare with =="),
        ("__import__('os').mkdir('made')", "is needed, but there is"),
        ("a.real", "cannot stand here"),
        ("open(a)", "'open' is not known"),
    ],
)
def test_a_mistake_is_pointed_at_on_one_line(text, words):
    with pytest.raises(offshell.InputError, match=words) as caught:
        value(text)
    assert "\n" not in str(caught.value)


def test_a_piecewise_formula_is_differentiated():
    x = torch.linspace(-1, 1, 6, dtype=torch.float64)
    found = value("where(x > 0, x^3, 1) + max(x, 0.5) + abs(x)", x=Dual(x, 1.0)).slope
    torch.testing.assert_close(found, 3 * x * x * (x > 0) + (x > 0.5) + x.sign())


def field(formula, n=16, **options):
    data = offshell.initial_data("flat", n=n, device="cpu", initial={"phi": formula}, **options)
    return data.fields["phi"]


def test_coordinates_derivatives_and_reductions():
    x, z = (torch.arange(8.0).double().view(shape) * math.pi / 4 for shape in ((8, 1, 1), (8,)))
    found = field("dx(sin(2*pi*x/Lx)) + laplacian(cos(z)) + max(sin(x)) + std(3 + sin(z))", n=8)
    torch.testing.assert_close(found[0], (x.cos() - z.cos() + 1 + 0.5**0.5).expand(8, 8, 8))


def test_a_mean_is_weighted_by_proper_volume():
    initial = {"gxx": "(1 + sin(x) / 2)^2", "phi": "mean(sin(x))"}
    found = offshell.initial_data("flat", n=(8, 1, 1), initial=initial).fields["phi"]
    assert found.flatten().tolist() == pytest.approx([0.25] * 8)


def test_a_random_field_keeps_its_modes_on_any_grid_and_in_any_batch():
    formula = "random_field(1 / k^2)"
    coarse, fine = field(formula, n=(7, 8, 5), seed=[3, 4]), field(formula, n=12, seed=4)
    low = np.ix_(*[[0, 1, 2, -2, -1]] * 3)
    modes = [np.fft.fftn(f.numpy(), norm="forward")[low] for f in (coarse[1], fine[0])]
    np.testing.assert_allclose(*modes, atol=1e-15)
    assert np.abs(modes[0]).ravel()[1:].min() > 1e-4
    others = [coarse[0], field("random_field(1 / k^2, 1)", n=(7, 8, 5), seed=4)[0]]
    assert all((other - coarse[1]).abs().max() > 0.1 for other in others)


def test_a_random_field_is_gaussian_with_the_given_power():
    initial = {"phi": "random_field(5 * k^2)"}
    data = offshell.initial_data("flat", n=16, box=3, initial=initial, seed=list(range(40)))
    k = 2 * math.pi * 6 / 3
    assert offshell.measure(data, "power(phi, 6)").mean().item() == pytest.approx(
        5 * k * k, rel=0.05
    )
    kurtosis = offshell.measure(data, "mean(phi^4) / std(phi)^4").mean().item()
    assert kurtosis == pytest.approx(3, abs=0.05)
