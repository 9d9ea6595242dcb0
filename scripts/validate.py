"""Run the long physics checks, and print the tables of docs/validation.md.

    python scripts/validate.py                      # everything: about two hours
    python scripts/validate.py paper sweep          # some checks
    python scripts/validate.py testbeds:kasner      # one of the standard tests

Runs are kept in runs/validation, and picked up from there: delete that folder to start afresh.
The exit status is 1 if any target is missed.
"""

import sys

from chooser import print_chosen
from validation import common, kills, paper, sweeps, testbeds

CHECKS = [
    paper.paper,
    paper.resolution,
    paper.fine,
    paper.expanding,
    sweeps.sweep,
    sweeps.asymmetric,
    kills.kills,
    testbeds.testbeds,
]

if __name__ == "__main__":
    print_chosen(__doc__, CHECKS)
    for target in common.shortfalls:
        print(f"\nMissed: {target}")
    sys.exit(bool(common.shortfalls))
