"""A whole run on a series, and on one ten times longer: Poisson counts of a logistic population.

    python -m benchmarks.series.scaling [ROWS]

Each has a process of its own and default settings. The memory is the process's peak.
"""

import resource
import subprocess
import sys
import time

import numpy as np

import pipeline
from benchmarks.series import models


def one(rows):
    rng = np.random.default_rng(0)
    series = {"data": (np.arange(rows), rng.poisson(models.populations(rows, rng)))}
    model, began = {"factory": models.logistic, **models.POINT_A}, time.process_time()
    found = pipeline.learn(model, series=series | {"noise": "poisson"}, start=models.TITS_START)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(rows, {key: round(value, 3) for key, value in found.metrics.items()}, file=sys.stderr)
    print(seconds, peak / 1e3)


def main(rows=100):
    command = [sys.executable, "-m", "benchmarks.series.scaling", "--one"]
    outputs = [subprocess.check_output([*command, str(n)], text=True) for n in (rows, 10 * rows)]
    short, long = (np.array(output.splitlines()[-1].split(), float) for output in outputs)
    for name, a, b in zip(("CPU seconds", "peak MB"), short, long, strict=True):
        print(f"{name}: {a:.0f} and {b:.0f}, {b / a:.1f} times")


if __name__ == "__main__":
    one(int(sys.argv[2])) if "--one" in sys.argv else main(*map(int, sys.argv[1:]))
