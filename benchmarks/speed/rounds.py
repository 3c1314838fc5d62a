"""The share of a round that goes to neither drawing nor training, through Ray and Zarr.

The workers time their own kernels. The first rounds, in which they start and compile, are left out.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.timing import Row, bridges
from pipeline.record.folder import RunFolder

CASES = {"cell": ("cell", "data.paths=16384", "train.steps=100", "rounds.count=100")}


def rows() -> Iterator[Row]:
    for name, job in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = RunFolder(Path(scratch) / "run")
            bridges("run", *job, "tracking.uri=none", "evaluate.refine=1", "--out", folder.path)
            events = folder.history("round")
        before, *events = events[len(events) // 2 :]
        whole = events[-1]["time"] - before["time"]
        share = 1 - sum(event["drawing"] + event["training"] for event in events) / whole
        each = f"{1000 * whole / len(events):.0f} ms a round"
        yield Row(f"Rounds, {name}: neither drawing nor training", "All", f"{share:.0%}", each)
