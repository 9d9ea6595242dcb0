import math

import pytest
import torch

from torch_offshell.numerics.kernels import sums
from torch_offshell.numerics.kernels.kernel import compiling


@pytest.mark.parametrize("choice", ["off", "on"])
@pytest.mark.parametrize("count", [1, 3, 32, 77, 4000])
def test_sums_equal_exactly_rounded_ones_in_any_layout(choice, count):
    a, b = torch.randn(2, 3, 2, count, generator=torch.Generator().manual_seed(0)).double()

    def exact(values):
        totals = [math.fsum(row) for row in values.reshape(-1, count).tolist()]
        return torch.tensor(totals, dtype=torch.float64).view(values.shape[:-1])

    with compiling(choice):
        for found, wanted in (
            (sums.row_sum(a), exact(a)),
            (sums.row_mean(a), exact(a) / count),
            (sums.row_dot(a[:, :1], b[0]), exact(a[:, :1] * b[0])),
            (sums.sum_of_squares(a[1:]), exact(a[1:] ** 2)),
            (sums.length(a[0, 0]), exact(a[0, 0] ** 2).sqrt()),
        ):
            torch.testing.assert_close(found, wanted, rtol=1e-14, atol=1e-15 * count)


def test_a_native_sum_has_the_same_bits_in_any_batch_and_with_any_strides():
    a = torch.randn(5, 333, generator=torch.Generator().manual_seed(0)).double()
    a[4, 7] = torch.nan
    with compiling("on"):
        together = sums.length(a)
        assert together[1] == sums.length(a[1]) == sums.length(a.T.contiguous().T)[1]
    assert together.isnan().tolist() == [False] * 4 + [True]
