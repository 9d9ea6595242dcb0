"""What the first slices say about the settings, before any work."""

import logging
import math

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import to_host
from torch_offshell.numerics.domain.domain import SPACE, mean
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.stage import Stage

_MOST_CROSSINGS, _LEAST_CHANGE, _RATES = 10, 1e-6, (1e-5, 1e3)
_UNIFORM = 1e-6


def require_thin_axes_uniform(stage: Stage) -> None:
    """Refuse data that varies along an axis of which the filter would leave only the mean."""
    band, packed = stage.system.band, stage.stored.packed[: stage.system.evolved.size]
    for axis in (axis for axis in stage.domain.varying if band.highest[axis] == 0):
        variation = (packed - packed.mean(axis - 3, keepdim=True)).abs().amax(SPACE)
        if (variation > _UNIFORM * Scales(stage).variations).any():
            raise InputError(
                f"A grid of n = {','.join(map(str, stage.domain.shape))} is too small for the "
                f"filter, which would remove all that varies along {'xyz'[axis]}. Raise n."
            )


def absurd_settings(stepper: Stepper, stage: Stage) -> dict[str, str]:
    """Return a warning, by its kind, for each setting that is absurd for the box."""
    curvature, lapse, C = stage.curvature, mean(stage.alpha).abs(), stage.constraints
    lowest = stage.lowest_k_squared
    squared = lowest + mean(curvature.local.K_squared)
    if stage.densities is not None:
        squared = squared + stage.system.matter.kappa * mean(stage.densities[0]).abs()
    probe = C * 0 + 1
    response = stepper.method.law.rates(C + probe, stage) - stepper.method.law.rates(C, stage)
    light, frequency, rate = (
        to_host(values)
        for values in (lapse * lowest.sqrt(), lapse * squared.sqrt(), mean(response).abs().amax(0))
    )
    found, units = {}, "Check the units of the box and of the data."
    crossings = float(np.max(stepper.dt * light / (2 * math.pi)))
    if stage.domain.varying and stepper.accuracy is None and crossings > _MOST_CROSSINGS:
        found["dt"] = (
            f"Light crosses the box {crossings:.3g} times in one dt = {stepper.dt:g}. {units}"
        )
    if (
        stage.domain.varying
        and 0 < (change := float(np.max(stepper.times[-1] * frequency))) < _LEAST_CHANGE
    ):
        found["t_end"] = (
            f"The run lasts only {change:.1e} of the time in which the box changes. {units}"
        )
    for ratio in (rate / frequency)[rate > 0] if stepper.method.imposes_law else ():
        if np.isfinite(ratio) and not _RATES[0] < ratio < _RATES[1]:
            found["rate"] = f"The law's rate is {ratio:.1e} times the box's own frequency. {units}"
    return found


def warn(found: dict[str, str]) -> None:
    """Log the `absurd_settings`."""
    for message in found.values():
        logging.getLogger("torch_offshell").warning("%s", message)
