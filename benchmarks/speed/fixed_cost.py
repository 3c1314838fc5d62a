"""Small runs, which are mostly start-up, compiling and evaluation."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.cost import ROOT, cost
from benchmarks.speed.timing import Duration

RUN = ["-m", "pipeline", "run", "ou"]
SWEEP = ["-m", "pipeline", "sweep", "cell", "seed=1,2,3,4", "data.paths=8192", "train.steps=600"]
LEARN = """
import json, pipeline
bridge = pipeline.learn({"name": "ou", "dim": 32}, start=1, end=1, horizon=1, steps=100, seed=2)
json.dump(bridge.metrics, open("metrics.json", "w"))
"""
# The work, Python's arguments, and the name of its cache, which is empty at its first use.
CASES = (
    ("`bridges run ou`, with an empty cache", RUN, "run"),
    ("A later run, with a new seed and folder", [*RUN, "seed=2"], "run"),
    ("`pipeline.learn` on that problem, with imports and no cache", ["-c", LEARN], "learn"),
    (f"`bridges {' '.join(SWEEP[2:])}`", SWEEP, "sweep"),
    ("The same, with `rounds.count=0`", [*SWEEP, "rounds.count=0"], "adjoint"),
)


def rows() -> Iterator[Duration]:
    with tempfile.TemporaryDirectory() as caches:
        for work, arguments, cache in CASES:
            wall, cpu, runs = cost(ROOT, arguments, Path(caches) / cache)
            error = statistics.mean(metrics["path_kl"] for metrics in runs)
            yield Duration(work, f"{wall:.0f} s", f"{cpu:.0f} s", f"`path_kl` {error:.2g}")
