"""Run the long physics checks, and print the tables of docs/validation.md.

    python scripts/validate.py                      # everything: over an hour
    python scripts/validate.py paper sweep          # some checks
    python scripts/validate.py testbeds:kasner      # one of the standard tests

Runs are kept in runs/validation, and are picked up only by the same source with the same settings.
The exit status is 1 if anything that the manual states does not hold.
"""

import sys

from chooser import print_chosen
from validation import (
    black_holes,
    common,
    cosmology,
    errors,
    gpu,
    kills,
    literature,
    other_codes,
    paper,
    questions,
    release,
    strong_fields,
    sweeps,
    testbeds,
    walls,
)

CHECKS = [
    release.release,
    paper.paper,
    paper.resolution,
    paper.fine,
    paper.expanding,
    sweeps.sweep,
    sweeps.asymmetric,
    cosmology.exact_matter,
    cosmology.against_aurel,
    cosmology.law_with_matter,
    cosmology.inflation,
    cosmology.inflation_map,
    cosmology.contraction,
    literature.literature,
    walls.fed_waves,
    walls.reflection,
    walls.wall_law,
    walls.wall_noise,
    walls.diagonal_gauge_wave,
    black_holes.kicked_hole,
    black_holes.lasting_hole,
    black_holes.infall,
    black_holes.ringdown,
    black_holes.dust_ball,
    black_holes.ball_defaults,
    black_holes.primordial,
    black_holes.against_w,
    black_holes.choptuik,
    questions.turn_around,
    questions.inflation_threshold,
    strong_fields.spikes,
    strong_fields.diagonal_spikes,
    kills.kills,
    testbeds.testbeds,
    testbeds.against_free,
    errors.accuracy,
    errors.chosen_grids,
    errors.error_bars,
    other_codes.other_codes,
    gpu.gpu,
]

if __name__ == "__main__":
    print_chosen(__doc__, CHECKS)
    for claim in common.faults:
        print(f"\nDoes not hold: {claim}")
    sys.exit(bool(common.faults))
