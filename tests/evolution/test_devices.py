import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import curved_slice, relative_error
from torch_offshell.numerics.domain.domain import Domain
from torch_offshell.numerics.domain.fourier_band import FourierBand
from torch_offshell.numerics.solvers import gmres
from torch_offshell.numerics.solvers.implicit import Solver
from torch_offshell.relativity.correction.torus import solver, unknowns
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.laws import Law
from torch_offshell.relativity.methods.method import METHODS
from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import System


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [(6, 7, 8), (130, 1, 1)])
def test_a_stage_runs_on_a_device_that_holds_no_data(method, n, monkeypatch):
    """Meta tensors refuse to mix with the CPU's and to be read, but for the reads patched here."""
    rng = np.random.default_rng(0)
    for module in (gmres, solver, unknowns):
        monkeypatch.setattr(module, "to_host", lambda tensor: 1 + rng.random(tensor.shape))
    system = System(
        FourierBand(Domain(n, device="meta"), 2),
        slicing=SLICINGS["harmonic"],
        shift=SHIFTS["fixed"],
        solver=Solver(max_iterations=3),
    )
    state = torch.empty(16, 2, *n, dtype=torch.float64, device="meta")
    rates = METHODS[method](Law(offshell.decay([1, 2]))).slope(Stage(system, state)).rates
    assert (rates.device.type, rates.dtype, rates.shape) == ("meta", torch.float64, state.shape)


@pytest.mark.parametrize("method", METHODS)
def test_no_tensor_is_made_on_the_default_device(method):
    with torch.device("meta"):
        data = offshell.initial_data("gowdy-expanding", noise=1e-8, seed=[1, 2], device="cpu")
        result = offshell.evolve(data, t_end=0.02, method=method)
        assert offshell.project(data).l2_h.device.type == "cpu"
    assert result.norms["error"].max() < 1e-5


def test_a_missing_device_is_a_clear_error():
    with pytest.raises(offshell.InputError, match="not available"):
        offshell.initial_data(device="cuda:99")


@pytest.mark.cuda
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("compile", ["off", "on"])
def test_cuda_agrees_with_the_cpu(method, compile):
    data = curved_slice(0, 12, members=2, gauge=True)
    on_gpu = offshell.Slice(data.g.cuda(), data.K, data.alpha, data.beta, data.box)
    found = offshell.evolve(on_gpu, t_end=0.2, method=method, compile=compile).final.K
    assert (
        relative_error(found.cpu(), offshell.evolve(data, t_end=0.2, method=method).final.K) < 1e-6
    )


@pytest.mark.cuda
def test_a_study_runs_on_cuda():
    run = offshell.run(n=12, t_end=0.2, device="cuda")
    assert (run.status, run.environment["device"]) == (("finished",), "cuda")
