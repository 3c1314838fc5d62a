"""Hard problems from the literature: rare crossings, several routes, chaos, many dimensions."""

import tempfile
import time
import warnings
from pathlib import Path

import pipeline
from pipeline.engine import cache
from pipeline.engine.local import Local
from pipeline.run import run_on

HERE = Path(__file__).parent
IMAGES = HERE.parents[1] / "docs" / "images"
DRAWN = 2000


def job(name):
    return file if (file := HERE / f"{name}.yaml").exists() else name


def solved(name, keys, command="run", out=None):
    """The bridge of a job that is run in this process, and the CPU seconds that it took."""
    cache.use()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        began, out = time.process_time(), out or Path(scratch) / "run"
        run_on(Local(), job(name), {"tracking.uri": "none", **keys}, out, command)
        return pipeline.load(out), time.process_time() - began
