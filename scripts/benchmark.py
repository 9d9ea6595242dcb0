"""Run the benchmarks, and print the tables of docs/performance.md. Keep the machine idle.

python scripts/benchmark.py                     # everything: about twenty minutes
python scripts/benchmark.py throughput --device cuda
"""

from benchmarks import features, rivals, scaling
from chooser import print_chosen

from torch_offshell.process import keep_freed_memory, prepare_process

BENCHMARKS = [
    rivals.throughput,
    rivals.accuracy,
    rivals.studies,
    rivals.long_wave,
    features.step_costs,
    features.searches,
    features.cluster,
    scaling.matter,
    scaling.scaling,
    scaling.memory,
    scaling.ensembles,
    scaling.startup,
    scaling.gradients,
]

if __name__ == "__main__":
    # As the offshell command does. The rivals run in this process, so they have the same.
    prepare_process()
    keep_freed_memory()
    print_chosen(__doc__, BENCHMARKS, device="cpu")
