"""Run the benchmarks, and print the tables of docs/performance.md. Keep the machine idle.

python scripts/benchmark.py                     # everything: about twenty minutes
python scripts/benchmark.py throughput --device cuda
"""

import argparse

from benchmarks import profile, rivals, scaling

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        rivals.throughput,
        rivals.accuracy,
        profile.profile,
        scaling.scaling,
        scaling.memory,
        scaling.ensembles,
        scaling.startup,
        scaling.gradients,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    for name in arguments.names:
        print(f"\n## {name}\n")
        for line in BENCHMARKS[name](arguments.device):
            print(line, flush=True)
