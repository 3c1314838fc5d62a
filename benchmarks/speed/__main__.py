"""Prints the speed table, or the parts that are named: `python -m benchmarks.speed [PART]...`."""

import os
import sys
from importlib import import_module

PARTS = (
    "fixed_cost",
    "bundled",
    "whole_run",
    "kernels",
    "generation",
    "training",
    "rounds",
    "sampling",
    "draws",
    "scaling",
    "refusals",
)

os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"There is no part {unknown.pop()}. Known: {', '.join(PARTS)}.")
print("| Work | Against | Measured | Ours | Theirs | Compiling |\n|---|---|---|---|---|---|")
for part in sys.argv[1:] or PARTS:
    for row in import_module(f"benchmarks.speed.{part}").rows():
        print(f"| {' | '.join(row)} |", flush=True)
