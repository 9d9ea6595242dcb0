"""A replay has the bits of PyTorch's own operations."""

import numpy as np
import pytest
import torch

from torch_offshell.numerics.kernels import recorder
from torch_offshell.numerics.kernels.kernel import Kernel, compiling
from torch_offshell.numerics.kernels.replay import Prepared, Recordings, repeated, replaying

inner = repeated(lambda x, y: x * y.exp())
OPERATIONS = {
    "arithmetic": lambda x, y: (2 - x) / y[:, :1] + (-y).abs() ** 2 / 3 - 1 / x,
    "root": lambda x, y: x.abs().sqrt(),
    "addcmul": lambda x, y: x.addcmul(x, y).addcmul_(y, y[:1], value=1 / 3),
    "factor": lambda x, y: x.add(y, alpha=0.3).sub_(x[0], alpha=0.7),
    "extrema": lambda x, y: x.amax(1, True).maximum(y.amin((0, 2), True)).clamp_max(y),
    "means": lambda x, y: x.mean((1, 2), True) + y.mean(0) + x.mT.mean(1)[:, None, :1] + y.mean(),
    "masks": lambda x, y: x.where((x >= y) & (y > 0) | (x <= -1), y * (x != 0)).masked_fill(
        y < 0, 2
    ),
    "shapes": lambda x, y: torch.nn.functional.pad(torch.cat([x.flip(1), y]).mT, (1, 2), value=3),
    "views": lambda x, y: (x[1:].mT, (z := x * y)[0, ::2], z, y[0, 0, 0] * z[:, :0]),
    "in place": lambda x, y: x.clone().mul_(y).cumsum_(2),
    "complex": lambda x, y: torch.fft.rfft(x * y).imag + 1,
    "long extrema": lambda x, y: x.flatten(1).amax(1) - y.amin(),
    "nested": lambda x, y: inner(inner(x, y), x),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_a_replay_equals_pytorch_bit_for_bit(operation):
    inputs = torch.randn(20, 2, 3, 7, 53, generator=torch.Generator().manual_seed(0)).double() / 3
    inputs[-1, :, 1, 2, 3] = torch.nan
    calls = []
    counted = repeated(lambda x, y: calls.append(0) or operation(x, y))
    with replaying(Recordings()), torch.no_grad():
        found = [counted(*each) for each in inputs]
    wanted = [operation(*each) for each in inputs]
    torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)
    assert len(calls) < len(inputs)


def test_a_replays_intermediates_share_their_memory():
    def chain(x):
        for _ in range(40):
            x = x.sin() + x
        return x

    recordings, x = Recordings(), torch.linspace(0, 1, 1000, dtype=torch.float64)
    with replaying(recordings):
        found = [*map(repeated(chain), [x] * 10)]
    assert torch.equal(found[-1], chain(x))
    assert 0 < recordings.scratch.values.nbytes <= 3 * x.nbytes


def test_a_prepared_object_follows_its_latest_arguments_through_other_replays():
    class Scaling(Prepared):
        def __init__(self, x):
            self.given, self.factor = x, (x + 1).exp()

        @repeated
        def __call__(self, y):
            return (y - self.given) * self.factor

    made, objects = repeated(lambda x: (Scaling(x), x * x)), []
    with replaying(Recordings()):
        for x, y in torch.rand(30, 2, 50, generator=torch.Generator().manual_seed(0)).double():
            scaling, square = made(x)
            objects.append(scaling)
            assert torch.equal(scaling(inner(y, square)), (y * square.exp() - x) * (x + 1).exp())
    assert objects[-1] is objects[-2]


def test_old_recordings_are_dropped_when_they_hold_too_much(monkeypatch):
    monkeypatch.setattr("torch_offshell.numerics.kernels.replay._MOST_BYTES", 20_000)
    recordings, shifted = Recordings(), repeated(lambda x: x + torch.ones_like(x).cumsum(0))
    filled = repeated(lambda x: x.new_ones(1000) * shifted(x).sum())
    with replaying(recordings):
        for count in [*range(1, 9)] * 2:
            for _ in range(8):
                assert filled(torch.zeros(count).double())[0] == count * (count + 1) / 2
    assert 8000 <= recordings._bytes() <= 20_000


def test_without_pytorchs_internals_nothing_is_replayed_and_one_line_says_so(monkeypatch, caplog):
    monkeypatch.delattr("torch._ops.OpOverload.decompose")
    monkeypatch.setattr("torch._ops.OpOverload.__getattr__", None, raising=False)
    recorder.can_record.cache_clear()
    recorder._recorder.cache_clear()
    try:
        twice = repeated(lambda x: 2 * x)
        with replaying(Recordings()):
            assert [twice(torch.tensor(i)).item() for i in range(20)] == [*range(0, 40, 2)]
    finally:
        recorder.can_record.cache_clear()
    assert len(caplog.records) == 1


def test_a_kernel_with_a_root_has_the_same_bits_before_and_after_compiling_would_pay(monkeypatch):
    monkeypatch.setenv("OFFSHELL_CACHE_DIR", "empty")
    x = torch.linspace(1, 2, 2000, dtype=torch.float64).view(1, 1, -1, 1, 1)
    with compiling("auto"):
        (root,) = Kernel(lambda u: [[u[0].sqrt()]])(x)
    assert np.array_equal(root, np.sqrt(x.numpy()))
