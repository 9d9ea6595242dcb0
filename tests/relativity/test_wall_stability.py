"""The rates, linearised about a static solution, have no growing mode and fit into a step."""

import math

import numpy as np
import pytest
import torch

from torch_offshell.relativity.stage import Stage
from torch_offshell.relativity.system import Selection
from torch_offshell.relativity.walls import terms
from torch_offshell.study.plan import Plan
from torch_offshell.study.settings.loading import load
from torch_offshell.study.settings.resolution import resolve
from torch_offshell.study.settings.source import Source
from torch_offshell.study.start import first_state


def spectrum(**settings):
    """Return the eigenvalues by central differences, and the step that would be taken."""
    study = load(None, {"filter": 0, "tolerance": 1e-10, "compile": "off", **settings})
    source = Source(study)
    plan = Plan(resolve(study, source, set(settings)))
    (batch,), stepper = first_state(plan, source, 1).batches, plan.stepper
    size, shape = stepper.system.evolved.size, batch.state.shape[2:]
    # One Fourier mode along the wall: the response to its cosine has that to its sine too.
    wave = torch.exp(2j * math.pi * torch.arange(shape[1], dtype=torch.float64) / shape[1])
    count = size * shape[0]
    units = torch.eye(count, dtype=torch.float64).view(count, size, -1, 1, 1).transpose(0, 1)
    change = 1e-6 * units * wave.real.view(-1, 1)
    states = batch.state.repeat(1, 2 * count, 1, 1, 1)
    states[:size] += torch.cat([change, -change], dim=1)
    members = Selection(torch.zeros(2 * count, dtype=torch.int64), 1)
    with torch.no_grad():
        plus, minus = stepper.method.slope(Stage(stepper.system, states, members)).rates.chunk(2, 1)
    response = (
        ((plus - minus)[:size, ..., 0] / 2e-6).cdouble() @ wave.conj() / wave.real.square().sum()
    )
    health, _ = stepper.monitor.measure(stepper.at_start(batch.state, batch.indices))
    matrix = response.transpose(0, 1).reshape(count, count).numpy()
    if stepper.system.domain.space.is_spherical:  # The xx, yy and zz components, and the lapse.
        kept = np.isin(np.arange(count) // shape[0], [0, 3, 5, 6, 9, 11, 12])
        matrix = matrix[kept][:, kept]
    return np.linalg.eigvals(matrix), 1 / health.step_rate[0]


def slab(n, k, **settings):
    where = {"space": "slab", "extent": [0, 1], "box": 2 * math.pi / k, "n": [n, 3, 1]}
    return spectrum(data="flat", **where, **settings)


def amplification(z):
    return np.abs(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24).max()


@pytest.mark.parametrize("slicing", ["harmonic", "1+log", "cosmic"])
@pytest.mark.parametrize(("n", "k"), [(9, 1), (9, 10), (16, 4), (24, 20)])
def test_no_mode_of_a_corrected_slab_grows(slicing, n, k):
    """The zero eigenvalues are defective, so the differences' error shows by its root."""
    values, step = slab(n, k, slicing=slicing, method="discrete")
    assert values.real.max() < 0.01 * k
    assert amplification(values * step) < 1.001


def test_modes_do_grow_without_the_term_of_the_constraints(monkeypatch):
    monkeypatch.setattr(terms, "_CORRECTED", 0.0)
    assert slab(9, 4, slicing="harmonic", method="discrete")[0].real.max() > 0.5 * 4


@pytest.mark.parametrize("slicing", ["harmonic", "1+log"])
def test_no_mode_of_a_corrected_hole_grows(slicing):
    values, step = spectrum(data="black-hole", n=16, slicing=slicing, method="discrete")
    assert values.real.max() < 1e-3
    assert amplification(values * step) < 1.001
