"""Small runs, which are mostly start-up, compiling and evaluation, against commit f20bf81.

That commit is taken from git, and runs on the same dependencies. Both have their bytecode, as after
`pip install`. Each row runs the old code and then the new, and compares their errors too.
"""

import compileall
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed.timing import Row

RELEASE = "f20bf81"
ROOT = Path(__file__).parents[2]
RUN = ["-m", "pipeline", "run", "ou"]
SWEEP = ["-m", "pipeline", "sweep", "cell", "seed=1,2,3,4", "data.paths=8192", "train.steps=600"]
LEARN = """
import json, pipeline
bridge = pipeline.learn({"name": "ou", "dim": 32}, start=1, end=1, horizon=1, steps=100, seed=2)
json.dump(bridge.metrics, open("metrics.json", "w"))
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    measure: str
    error: float  # The mean over its runs.

    def __str__(self) -> str:
        return f"{self.wall:.1f} s, {self.cpu:.1f} s of CPU, `{self.measure}` {self.error:.2g}"


def cost(code: Path, arguments: list[str], cache: Path) -> Cost:
    """Ray's workers are not waited for, so each process's CPU time is read while it lives."""
    settings = os.environ | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        began, used = time.perf_counter(), dict[int, float]()
        command = [sys.executable, *arguments]
        process = psutil.Popen(command, cwd=folder, env=settings, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    used[each.pid] = sum(each.cpu_times()[:2])
            time.sleep(0.2)
        wall = time.perf_counter() - began
        if process.returncode:
            sys.exit(f"{arguments} failed in {code}.")
        found = [json.loads(file.read_text()) for file in Path(folder).rglob("metrics.json")]
    measure = "path_kl" if "path_kl" in found[0] else "log_weight_iqr"
    return Cost(wall, sum(used.values()), measure, statistics.mean(each[measure] for each in found))


def row(work: str, old: Cost, new: Cost) -> Row:
    ratios = f"{new.wall / old.wall:.2f} of the time, {new.cpu / old.cpu:.2f} of the CPU time"
    worse = ", but less accurate" if new.error > 1.05 * old.error else ""
    return Row(work, f"Commit {RELEASE}", ratios + worse, str(new), str(old), "In both")


@contextlib.contextmanager
def beside_release() -> Iterator[tuple[Path, Path, Path]]:
    """The release's code, and two empty caches."""
    with tempfile.TemporaryDirectory() as scratch:
        old, cache, empty = (Path(scratch) / name for name in ("old", "cache", "empty"))
        old.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for folder in (code / package for code in (old, ROOT) for package in ("pipeline", "sdes")):
            compileall.compile_dir(folder, quiet=1)
        yield old, cache, empty


def rows() -> Iterator[Row]:
    with beside_release() as (old, cache, empty):
        yield row("`bridges run ou`, the first", cost(old, RUN, empty), cost(ROOT, RUN, cache))
        before = cost(old, [*RUN, "seed=2"], empty)
        yield row("A later run, with a new seed", before, cost(ROOT, [*RUN, "seed=2"], cache))
        yield row("`pipeline.learn`, with imports", before, cost(ROOT, ["-c", LEARN], empty))
        before = cost(old, SWEEP, empty)
        yield row("A sweep of four cell runs", before, cost(ROOT, SWEEP, empty))
        alone = cost(ROOT, [*SWEEP, "rounds.count=0"], empty / "another")
        yield row("The same, with the adjoint alone", before, alone)
