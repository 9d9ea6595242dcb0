"""Run the long physics checks, and print the tables of docs/validation.md.

    python scripts/validate.py                      # everything: about four hours on two cores
    python scripts/validate.py paper sweep          # some checks
    python scripts/validate.py testbeds:kasner      # one of the standard tests

Runs are kept in runs/validation, and picked up from there: delete that folder to start afresh.
The exit status is 1 if any target is missed.
"""

import argparse
import sys
from collections.abc import Callable, Iterator

from validation import common, kills, paper, sweeps, testbeds

CHECKS: dict[str, Callable[..., Iterator[str]]] = {
    check.__name__: check
    for check in (
        paper.paper,
        paper.resolution,
        paper.fine,
        paper.expanding,
        sweeps.sweep,
        sweeps.asymmetric,
        kills.kills,
        testbeds.testbeds,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checks", nargs="*", default=list(CHECKS), help=", ".join(CHECKS))
    requests = [request.split(":") for request in parser.parse_args().checks]
    if unknown := {name for name, *_ in requests} - CHECKS.keys():
        parser.error(f"no such check: {', '.join(unknown)}")
    for name, *arguments in requests:
        print(f"\n## {name}\n")
        for line in CHECKS[name](*arguments):
            print(line, flush=True)
    for target in common.shortfalls:
        print(f"\nMissed: {target}")
    sys.exit(bool(common.shortfalls))
