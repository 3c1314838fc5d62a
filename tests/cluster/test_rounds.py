"""Rounds and large draws on two nodes, with the adjoint's store in S3."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import support
import xarray
from cluster import harness
from cluster.harness import ONE_CORE, bridges

from pipeline.record import prepare
from pipeline.record.folder import RunFolder

pytestmark = pytest.mark.cluster
JOB = support.SMALL | {
    "steps": 8,
    "data": {"paths": 1024, "shard_paths": 256, "tilt": "none"},
    "train": {"steps": 20, "batch": 64, "checkpoint_seconds": 0},
    "rounds": {"count": 12, "paths": 32, "shard_paths": 16, "steps": 4, "width": 8, "depth": 1},
    "evaluate": {"samples": 6000, "refine": 1},
    "tracking": {"uri": "none"},
}


def test_rounds_on_two_nodes_and_s3_outlive_a_rank_and_give_the_local_result():
    job, run = harness.write_job(Path("job.yaml"), JOB), RunFolder("run")
    with harness.s3_server("10.0.0.254"):
        bridges("submit", job, "data.store=s3://bucket/paths.zarr", "--out=run", *ONE_CORE)
        harness.wait_in_job(run, lambda: len(run.history("round")) > 3)
        os.kill(run.history("trainer")[-1]["pid"], signal.SIGKILL)
        harness.wait_for_empty_queue()
    assert run.record()["state"] == "finished", harness.logs(run.path)
    assert run.history("restart") and {e["node"] for e in run.history("trainer")} == {"n1", "n2"}
    assert not (run.path / "store.zarr").exists()

    here = support.run_here(job, "here")
    curves = ([event["log_density"] for event in each.history("round")] for each in (run, here))
    np.testing.assert_allclose(*curves, atol=1e-3)
    weights = (
        xarray.open_zarr(f"{f}/weights/steps8.zarr", consolidated=False) for f in (run, here)
    )
    np.testing.assert_allclose(*(each.log_weights for each in weights), atol=1e-2)


def test_a_large_draw_does_not_depend_on_the_number_of_actors(reference):
    shutil.copytree(reference, "run")
    for actors in (1, 2):
        folder = prepare.prepare("run", {"resources.cpus": actors}, "run")
        bridges("sample", folder, "-n", 300_000, "--out", f"{actors}.zarr")
    one, two = (xarray.open_zarr(f"{actors}.zarr", consolidated=False) for actors in (1, 2))
    assert one.paths.shape == (300_000, 21, 3)
    xarray.testing.assert_identical(one, two)
