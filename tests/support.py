"""Data and helpers that several test files use."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_offshell import Slice
from torch_offshell.numerics.domain.spectra import resample
from torch_offshell.relativity.gauges.gauge import SHIFTS, SLICINGS
from torch_offshell.relativity.slices.slice import system_of, to_state
from torch_offshell.relativity.stage import Stage

ROOT = Path(__file__).parents[1]
BOX = (2 * math.pi, 5.0, 7.0)


def smooth(seed, leading, shape):
    """Random fields of unit size, made of the modes -1, 0 and 1 on each axis."""
    coarse = np.random.default_rng(seed).normal(size=(*leading, 3, 3, 3))
    return resample(torch.from_numpy(coarse), (shape,) * 3 if isinstance(shape, int) else shape)


def curved_slice(seed, n, size=0.01, members=1, gauge=False):
    """Smooth data with no symmetry, and with a lapse and shift if asked."""
    h, K = size * smooth(seed, (2, members, 3, 3), n)
    unit = torch.eye(3, dtype=torch.float64)[:, :, None, None, None]
    lapse_and_shift = 5 * size * smooth(seed + 100, (members, 4), n) * gauge
    return Slice(
        unit + (h + h.transpose(1, 2)) / 2,
        0.02 * unit + (K + K.transpose(1, 2)) / 2,
        1 + lapse_and_shift[:, 0],
        lapse_and_shift[:, 1:],
        BOX,
    )


def stage_of(data, slicing="fixed", shift="fixed", **options):
    system = replace(system_of(data), slicing=SLICINGS[slicing], shift=SHIFTS[shift], **options)
    return Stage(system, system.start(to_state(data)))


def constraints_of(data):
    return stage_of(data).constraints


def constraint_derivative(stage, change):
    """DC[change] by PyTorch's forward mode, which shares nothing with the hand-written tangent."""
    whole = torch.cat([change, torch.zeros_like(stage.packed[len(change) :])])
    return torch.func.jvp(lambda f: Stage(stage.system, f).constraints, (stage.packed,), (whole,))[
        1
    ]


def relative_error(found, wanted):
    return float((found - wanted).abs().max() / wanted.abs().max())


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def law_of_time_and_place(H, M, geometry):
    rate = 10 * geometry.t * (2 + geometry.coordinates[0].cos())
    return -rate * H, -rate * M


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
