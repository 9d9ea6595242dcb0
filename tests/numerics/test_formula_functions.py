"""Every function and operator against NumPy, with any arguments, wherever formulas stand."""

import itertools
import math
import operator
import random

import numpy as np
import pytest
import torch
from scipy import special

import torch_offshell as offshell
from torch_offshell.numerics.formulas.formula import Formula, Scope
from torch_offshell.numerics.formulas.functions import POINTWISE
from torch_offshell.numerics.kernels.dual import Dual, slope_of, value_of

NUMPY = {
    **{f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan sinh cosh tanh tan2".split()},
    **{"erf": special.erf, "erfc": special.erfc, "sigmoid": special.expit, "ln": np.log},
    **{"min": np.minimum, "max": np.maximum, "pow": np.power},
    **dict.fromkeys(("heaviside", "step"), lambda x: np.heaviside(x, 0.5)),
    **{
        name: lambda x, f=f: 1 / f(x)
        for name, f in zip(
            "sec csc cot sech csch coth".split(),
            (np.cos, np.sin, np.tan, np.cosh, np.sinh, np.tanh),
            strict=True,
        )
    },
}
CALLS = {
    f"{name}({', '.join(['{}'] * each.least)})": NUMPY.get(name) or getattr(np, name)
    for name, each in POINTWISE.items()
}
SIGNS = zip(
    "+ - * / ^ < <= > >= == !=".split(),
    "add sub mul truediv pow lt le gt ge eq ne".split(),
    strict=True,
)
CALLS |= {f"({{}} {sign} {{}})": getattr(operator, name) for sign, name in SIGNS}
CALLS |= {"({} and {})": np.logical_and, "({} or {})": np.logical_or, "(not {})": np.logical_not}
CALLS |= {"(-{})": np.negative, "max({}, {}, {})": lambda *x: np.max(np.broadcast_arrays(*x), 0)}
FIELD, PARAMETER = np.array([0.23, 0.61, 1.37, 2.9]), np.array([[0.45], [1.7]])


def kinds(f, p, place):
    """Constants, a parameter, a field and a condition, which differ from place to place."""
    shift = 0.031 * place
    return {
        f"{0.37 + shift}": np.float64(0.37 + shift),
        f"{1.21 + shift}": np.float64(1.21 + shift),
        f"(p + {shift})": p + shift,
        f"(f + {shift})": f + shift,
        "(f > 1)": 1.0 * (f > 1),
    }


def expected(template, choice, f=FIELD, p=PARAMETER):
    arguments = [[*kinds(f, p, place).values()][kind] for place, kind in enumerate(choice)]
    with np.errstate(all="ignore"):
        return np.broadcast_to(
            1.0 * CALLS[template](*arguments), np.broadcast_shapes(f.shape, p.shape)
        )


def text_of(template, choice):
    return template.format(*([*kinds(0, 0, place)][kind] for place, kind in enumerate(choice)))


def difference(template, choice, name, f=FIELD, p=PARAMETER):
    values = {"f": f, "p": p}
    up, down = (
        expected(template, choice, **values | {name: values[name] + h}) for h in (1e-6, -1e-6)
    )
    with np.errstate(all="ignore"):
        return (up - down) / 2e-6


def choices(template):
    return list(itertools.product(range(5), repeat=template.count("{}")))


@pytest.mark.parametrize("template", CALLS)
def test_values_slopes_and_gradients_agree_with_numpy(template):
    for choice in choices(template):
        formula, wanted = Formula("f", text_of(template, choice)), expected(template, choice)
        f, p = (torch.tensor(x).expand(2, 4).clone().requires_grad_() for x in (FIELD, PARAMETER))
        found = formula(Scope("fp", {"f": Dual(f, 1.0), "p": p}.get))
        value, slope = (0 * f * p + part(found) for part in (value_of, slope_of))
        np.testing.assert_allclose(value.detach(), wanted, rtol=1e-13, err_msg=formula.text)
        of_f, of_p = (difference(template, choice, name) for name in "fp")
        is_smooth = np.isfinite(wanted + of_f + of_p) & (np.abs(of_f) + np.abs(of_p) < 1e4)
        gradients = torch.autograd.grad(value.sum(), (f, p))
        for each, numpy in zip((slope.detach(), *gradients), (of_f, of_f, of_p), strict=True):
            options = {"rtol": 1e-6, "atol": 1e-7, "err_msg": formula.text}
            np.testing.assert_allclose(each[is_smooth], numpy[is_smooth], **options)


X = np.arange(8) * math.pi / 4
PHI = 1.2 + np.cos(X + 0.1)


def finite_samples(seed, count):
    rng, found = random.Random(seed), []
    while len(found) < count:
        template = rng.choice(list(CALLS))
        choice = rng.choice(choices(template))
        slope = difference(template, choice, "f", PHI)
        if (
            np.isfinite(value := expected(template, choice, PHI)).all()
            and np.abs(slope).max() < 1e3
        ):
            found.append((text_of(template, choice).replace("(f ", "(phi "), value, slope))
    return found


@pytest.mark.parametrize(("text", "value", "slope"), finite_samples(0, 25))
def test_a_formula_is_the_same_in_every_place(text, value, slope):
    def data(**options):
        initial = {"phi": "1.2 + cos(x + 0.1)", "phi_dot": text}
        own = {"n": (8, 1, 1), "initial": initial | {"kxx": "0 * p"}, "p": PARAMETER[:, 0]}
        return offshell.initial_data("flat", device="cpu", **own, **options)

    def agrees(found, wanted, **options):
        np.testing.assert_allclose(
            np.broadcast_to(found.reshape(len(found), -1), wanted.shape),
            wanted,
            **{"rtol": 1e-12, "atol": 1e-12} | options,
        )

    agrees(data().fields["phi_dot"], value)
    agrees(offshell.measure(data(), text), value)
    filled = data(matter=offshell.Matter(potential=text, kappa=1e-12))
    agrees(offshell.measure(filled, "potential"), value)
    filled.fields["phi_dot"] = 0 * filled.fields["phi"]
    options = {"filter": 0, "method": "free", "compile": "off", "slicing": f"1 + ({text})^2"}
    start = offshell.evolve(filled, t_end=0, observe={"o": f"max({text})"}, **options)
    agrees(start.norms["o"], value.max(1, keepdims=True))
    agrees(start.final.alpha, 1 + value**2)
    stepped = offshell.evolve(filled, t_end=1e-9, **options | {"slicing": "geodesic"}).final
    force = np.fft.irfft(np.fft.rfft(slope)[:, :4], 8)
    agrees(stepped.fields["phi_dot"] / 1e-9, 1.2 - PHI - force, rtol=1e-5, atol=1e-5)


def test_a_law_takes_a_constant_in_min_and_max():
    run = offshell.run(n=10, t_end=0.04, law_h="-max(t, 3) * H", law_m="-min(2, 5 + x) * M")
    assert [run.norms[f"law_rate_{which}"][0, 1] for which in "hm"] == pytest.approx([-3, -2])


def test_a_branch_that_is_not_chosen_spoils_no_gradient():
    p = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    initial = {"phi": "where(cos(x) > 0.1, sqrt(p * cos(x)), 0)"}
    phi = offshell.initial_data("flat", n=(8, 1, 1), initial=initial, p=p).fields["phi"]
    assert torch.autograd.grad(phi.sum(), p)[0].item() == pytest.approx(phi.sum().item() / 4)


def test_long_and_deep_formulas_are_evaluated():
    horner = "1" + "".join(f" + x * ({k}" for k in range(2, 301)) + ")" * 299
    initial = {"phi": "h399", "h0": "0", **{f"h{i}": f"h{i - 1} + 1" for i in range(1, 400)}}
    initial |= {"phi_dot": " + ".join(["0.5"] * 2000), "kxx": horner}
    data = offshell.initial_data("flat", n=(2, 1, 1), box=1, initial=initial)
    assert (data.fields["phi"].max(), data.fields["phi_dot"].max()) == (399, 1000)
    assert data.K[0, 0, 0, 1].item() == pytest.approx(np.polyval(np.arange(300, 0, -1), 0.5))


def test_no_text_ends_in_a_traceback():
    rng = random.Random(1)
    words = "phi x 0 1 2.5 k ( ) , + - * / ^ < == and not pi".split() + [
        f"{name}(" for name in "sin where min mean dx power random_field atan2 mod rms".split()
    ]
    accepted = 0
    for _ in range(1500):
        text = " ".join(rng.choices(words, k=rng.randint(1, 6)))
        text += ")" * (text.count("(") - text.count(")"))
        for potential, phi in (("0", text), (text, 1)):
            try:
                options = {"matter": offshell.Matter(potential=potential), "initial": {"phi": phi}}
                offshell.initial_data("flat", n=(4, 1, 1), device="cpu", **options)
                accepted += 1
            except offshell.InputError:
                pass
    assert accepted > 100


def test_a_shell_averages_only_the_modes_that_the_filter_keeps():
    observe = {"inner": "power(phi, 4)", "cut": "power(phi, 5)"}
    settings = {
        "n": 12,
        "initial": {"phi": "1e-3 * random_field(1)"},
        "t_end": 0,
        "seed": "0:19:20",
    }
    run = offshell.run(observe=observe, **settings)
    assert [run.members[name].mean() for name in observe] == pytest.approx([1e-6] * 2, rel=0.1)
    with pytest.raises(offshell.InputError, match="keep no mode of this shell"):
        offshell.run(observe=observe, **settings | {"n": [12, 1, 1]})
