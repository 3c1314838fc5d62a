"""What tests of whole runs share."""

import gc
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from pipeline import cli
from pipeline.engine.local import Local
from pipeline.engine.remote import Ray
from pipeline.record.folder import RunFolder
from pipeline.run import run_on

BRIDGES = [sys.executable, "-m", "pipeline"]
ONE_CORE = "resources.cpus=1"  # Ray starts a process for each, which takes seconds to import JAX.

# A non-linear job, with weights and resampling, that trains in a few seconds.
SMALL = {
    "sde": {"name": "benes", "dim": 3},
    "steps": 20,
    "start": 1.0,
    "end": {"point": 1.0},
    "data": {"paths": 2560, "shard_paths": 256},
    "network": {"width": 16, "depth": 2},
    "train": {"steps": 120, "batch": 62, "steps_per_dispatch": 10},
    "rounds": {"count": 0},
    "evaluate": {"samples": 128, "refine": 1},
}

# A crossing that a few steps on the adjoint cannot learn, and a few small rounds can.
WELL = {
    "sde": {"name": "double_well", "stiffness": 5.0},
    "steps": 20,
    "start": -1.0,
    "end": {"point": 1.0},
    "data": {"paths": 512, "shard_paths": 256, "tilt": 1.0, "substeps": 2},
    "network": {"width": 8, "depth": 1},
    "train": {"steps": 10, "batch": 32, "steps_per_dispatch": 10},
    "rounds": {"count": 24, "paths": 64, "shard_paths": 32, "steps": 12, "width": 16, "depth": 2},
    "evaluate": {"refine": 1},
}


def bridges(*arguments, **options):
    command = [*BRIDGES, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def bridges_here(*arguments):
    """Likewise in this process, which has imported everything already, and with no Ray."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.multiple(sys, argv=["bridges", *map(str, arguments)], stdout=out, stderr=err),
        mock.patch.object(Ray, "__enter__", lambda _: Local()),
        mock.patch.dict(os.environ),
        mock.patch.object(signal, "signal"),
        mock.patch.object(gc, "freeze"),
        pytest.raises(SystemExit) as ended,
    ):
        cli.main()
    printed = (stream.buffer.getvalue().decode() for stream in (out, err))
    return subprocess.CompletedProcess(arguments, ended.value.code, *printed)


def with_stand_in_gpus(**more):
    """The environment in which JAX's CPU passes for a GPU that CUDA_VISIBLE_DEVICES names."""
    paths = str(Path(__file__).with_name("stand_in")), os.environ.get("PYTHONPATH")
    others = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_P", "JAX_PLATFORMS"))}
    return others | {"PYTHONPATH": os.pathsep.join(filter(None, paths))} | more


def run_here(job, out, overrides=(), command="run"):
    """The run's folder, after a command on the engine that is this process, with no tracking."""
    return run_on(Local(), job, {"tracking.uri": "none", **dict(overrides)}, out, command)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)
    return value


def parameters(path):
    """The last checkpoint's parameters and their average, as one vector."""
    folder = RunFolder(path)
    saved = folder.checkpoints().read(folder.saved_step())
    return np.concatenate([a.ravel() for a in jax.tree.leaves((saved["params"], saved["average"]))])
