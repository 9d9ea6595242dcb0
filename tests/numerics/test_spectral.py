import math

import numpy as np
import pytest
import torch

from tests.support import noise
from torch_offshell import InputError, evolve, initial_data
from torch_offshell.numerics.domain.derivatives import Term
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.domain.native import lines
from torch_offshell.numerics.domain.spectra import resample, shell_spectrum
from torch_offshell.numerics.domain.tails import Tails
from torch_offshell.numerics.kernels import compiler
from torch_offshell.numerics.kernels.kernel import compiling

BOX = (1.0, 2.5, 7.0)
# The last three are past the dense matrices' limit, and so take the FFT.
SHAPES = [
    (14, 7, 20),
    (6, 16, 31),
    (8, 9, 10),
    (7, 1, 1),
    (1, 8, 1),
    (1, 1, 9),
    (1, 8, 7),
    (131, 1, 1),
    (6, 1, 130),
    (7, 130, 6),
]


def wave(domain, modes):
    k = [
        2 * math.pi * m / L * (n > 1)
        for m, L, n in zip(modes, domain.box, domain.shape, strict=True)
    ]
    return 0.3 + sum(a * x for a, x in zip(k, domain.coordinates, strict=True)), k


@pytest.mark.parametrize("shape", SHAPES)
def test_derivatives_of_a_plane_wave_are_exact(shape):
    domain = Domain(shape, BOX)
    phase, k = wave(domain, (2, -1, 2))
    gradient = domain.gradient(phase.sin())
    torch.testing.assert_close(
        gradient, torch.stack([a * phase.cos() for a in k]), atol=1e-11, rtol=0
    )
    laplacian = domain.add_divergence_(torch.ones_like(phase), gradient)
    torch.testing.assert_close(
        laplacian, 1 - sum(a * a for a in k) * phase.sin(), atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("shape", [*SHAPES[:7], (2, 3, 5), (33, 25, 41), (1, 57, 1), (128, 3, 2)])
def test_the_native_operator_agrees_with_torch_fft_in_any_batch(shape):
    domain, field = Domain(shape, BOX, native=True), noise(3, 5, *shape)
    assert domain.native
    modes = torch.meshgrid(
        [torch.fft.fftfreq(n, 1 / n).double().round() for n in shape], indexing="ij"
    )
    kept = [2 * m.abs() < n for m, n in zip(modes, shape, strict=True)]

    def multiplied(factor, values):
        return torch.fft.ifftn(
            factor * torch.fft.fftn(values, dim=(-3, -2, -1)), dim=(-3, -2, -1)
        ).real

    ik = torch.stack([2j * math.pi / L * m * k for L, m, k in zip(BOX, modes, kept, strict=True)])
    each, options = multiplied(ik[:, None], field), {"atol": 1e-11, "rtol": 0}
    torch.testing.assert_close(
        domain.gradient(field[0]), multiplied(ik[:, None], field[0]), **options
    )
    summed = domain.add_divergence_(field[0].clone(), field)
    torch.testing.assert_close(summed, field[0] + each.sum(0), **options)
    assert torch.equal(domain.gradient(field[:, 3]), domain.gradient(field)[:, :, 3])
    if 2 not in shape:
        band, wanted = FourierBand(domain, 0), multiplied(kept[0] & kept[1] & kept[2], field)
        torch.testing.assert_close(band.filter(field), wanted, **options)
        torch.testing.assert_close(band.synthesise(band.analyse(field)), wanted, **options)


@pytest.fixture(params=[("-march=native",), ()])
def any_processor(request, monkeypatch):
    """Without a flag the vectors are the shortest that any processor has."""
    monkeypatch.setattr(compiler, "_EXTRAS", [request.param])
    caches = lines._function, compiler.toolchain
    for cached in caches:
        cached.cache_clear()
    yield
    for cached in caches:
        cached.cache_clear()


def test_native_and_plain_transforms_agree_on_random_grids(any_processor):
    random = np.random.default_rng(0)
    terms = (Term(0, 0, 1, 2), Term(0, 2, 3, 0), Term(1, 1, 2, 1), Term(1, 2, 0, 3))
    for shape in [*random.choice([1, 1, *range(2, 23)], (40, 3)).tolist(), [36, 31, 34]]:
        if max(shape) == 1:
            continue
        removed, field = int(random.integers(3)), noise(4, int(random.integers(1, 4)), *shape)
        plain, native = (
            FourierBand(Domain(shape, BOX, native=each), removed) for each in (False, True)
        )
        field_hat, d = plain.analyse(field), plain.domain.gradient(field)
        summed = [sum(d[a, p] - d[a, m] for r, a, p, m in terms if r == row) for row in (0, 1)]
        for found, wanted in (
            (native.filter(field), plain.filter(field)),
            (native.analyse(field), field_hat),
            (native.synthesise(field_hat), plain.filter(field)),
            (Tails(native)(field), Tails(plain)(field)),
            (native.domain.sum_terms(terms, field), torch.stack(summed)),
            (plain.domain.sum_terms(terms, field), torch.stack(summed)),
        ):
            torch.testing.assert_close(found, wanted, atol=1e-11, rtol=0, msg=f"{shape} {removed}")
        assert torch.equal(native.analyse(field[:, -1:]), native.analyse(field)[-1:])


@pytest.mark.parametrize("shape", [(18, 12, 10), (1, 31, 48)])
def test_code_for_one_form_of_pass_has_the_bits_of_the_general_code(shape):
    field, terms = noise(3, 2, *shape), (Term(0, 1, 1, 2), Term(0, 2, 2, 0))

    def results(choice):
        band = FourierBand(Domain(shape, BOX, native=True), 2)
        with compiling(choice):
            found = band.synthesise(band.analyse(field)), band.domain.sum_terms(terms, field)
        return found, band._native._analysis._words

    (general, table), (own, own_table) = results("off"), results("on")
    torch.testing.assert_close(own, general, rtol=0, atol=0)
    assert (table != own_table).any()


def test_a_field_has_exactly_no_native_derivative_along_an_axis_on_which_it_is_uniform():
    field = noise(2, 1, 12, 9).expand(2, 10, 12, 9) + 1e6
    assert not Domain((10, 12, 9), native=True).gradient(field)[0].any()


def test_the_nyquist_mode_has_no_derivative():
    domain = Domain((8, 1, 1))
    assert domain.gradient((4 * domain.coordinates[0]).cos()).abs().max() < 1e-14


def test_the_papers_filter_keeps_modes_up_to_eight_of_twenty():
    domain = Domain(20)
    x, y, z = domain.coordinates
    kept = (8 * x - 8 * y + 3 * z).sin()
    filtered = FourierBand(domain, 2).filter(kept + (9 * y).sin() + (x + 10 * z).cos())
    torch.testing.assert_close(filtered, kept, atol=1e-13, rtol=0)


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1, 1)])
@pytest.mark.parametrize("removed", [0, 2])
def test_coefficients_keep_the_mean_and_the_norm_and_invert_to_the_filter(shape, removed):
    band, field = FourierBand(Domain(shape, BOX), removed), noise(2, 3, *shape)
    field_hat, filtered = band.analyse(field), band.filter(field)
    torch.testing.assert_close(band.synthesise(field_hat), filtered, atol=1e-13, rtol=0)
    torch.testing.assert_close(field_hat[..., 0].T, field.mean((2, 3, 4)))
    torch.testing.assert_close(field_hat.square().sum(2).T, filtered.square().mean((2, 3, 4)))
    k = band.wave_vectors
    mixed = band.domain.gradient(band.domain.gradient(filtered))[0, 2]
    torch.testing.assert_close(band.synthesise(-k[0] * k[2] * field_hat), mixed, atol=1e-9, rtol=0)


@pytest.mark.parametrize("n", [2, 5, (20, 4, 1)])
def test_a_grid_too_small_for_the_filter_is_refused_where_the_data_varies(n):
    with pytest.raises(InputError, match="too small for the filter"):
        evolve(initial_data(n=n), t_end=1)


@pytest.mark.parametrize("method", ["free", "discrete"])
@pytest.mark.parametrize("thin", [2, 3, 4, 5])
def test_a_thin_axis_along_which_nothing_varies_is_as_good_as_one_point(thin, method):
    thick, line = (
        evolve(initial_data("gowdy-expanding", n=n), t_end=0.02, method=method).final.K
        for n in ((thin, 2, 16), (1, 1, 16))
    )
    torch.testing.assert_close(thick, line.expand_as(thick), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("old", "new"), [(6, 9), (7, 12), (9, 6), (12, 7), (4, 8), (8, 4)])
def test_resampling_is_exact_for_modes_that_both_grids_hold(old, new):
    def field(n):
        x, y, z = Domain(n).coordinates
        return (2 * x).cos() * (y + 1).sin() + (2 * z).cos()

    torch.testing.assert_close(resample(field(old), (new,) * 3), field(new), atol=1e-14, rtol=0)


def test_a_spectrum_puts_each_mode_in_the_shell_of_its_largest_index():
    x, y, z = Domain(8).coordinates
    spectrum = shell_spectrum((2 + (x - 3 * y + z).sin())[None, None])
    assert spectrum[0].tolist() == pytest.approx([2, 0, 0, 0.5**0.5, 0], abs=1e-14)
