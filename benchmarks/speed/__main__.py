"""Prints the speed tables, or the named parts: `python -m benchmarks.speed [PART]...`."""

import os
import sys
from importlib import import_module

PARTS = (
    "fixed_cost",
    "refusals",
    "whole_run",
    "kernels",
    "generation",
    "training",
    "rounds",
    "sampling",
    "draws",
    "scaling",
)
HEADINGS = {
    "Duration": ("Work", "Time", "CPU time", "Result"),
    "Row": ("Work", "Against", "Measured", "Ours", "Theirs", "Compiling"),
}

os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"There is no part {unknown.pop()}. Known: {', '.join(PARTS)}.")
last = None
for part in sys.argv[1:] or PARTS:
    for row in import_module(f"benchmarks.speed.{part}").rows():
        if (heading := HEADINGS[type(row).__name__]) != last:
            print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
            last = heading
        print(f"| {' | '.join(row)} |", flush=True)
