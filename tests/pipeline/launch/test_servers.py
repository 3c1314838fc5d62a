"""One run with its store in a local S3 server, and a tracking server that never answers.

tests/cluster has Ray's actors on such a store.
"""

import socket
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import support
from cluster import harness

from pipeline.engine import cluster
from pipeline.record.folder import RunFolder
from pipeline.record.store import Store

STORE = "s3://bucket/paths.zarr"


def bridges(*arguments, code=0):
    done = support.bridges_here(*arguments)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def s3():
    with harness.s3_server() as client:
        yield client


@pytest.fixture(scope="module")
def run(s3, tmp_path_factory):
    job = harness.write_job(tmp_path_factory.mktemp("s3") / "small.yaml", support.SMALL)
    folder = RunFolder(job.with_name("run"))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri = f"http://me:hunter2@127.0.0.1:{silent.getsockname()[1]}"
        with cluster.environment({"MLFLOW_TRACKING_URI": uri}):
            printed = bridges("run", job, f"data.store={STORE}", "--out", folder.path)
    return SimpleNamespace(job=job, folder=folder, printed=printed)


def test_a_run_trains_from_a_store_in_s3(run):
    assert run.folder.metrics()["score_mse"] < run.folder.metrics()["score_mse_zero"] / 20
    assert not (run.folder.path / "store.zarr").exists()
    job, store = run.folder.job(), Store(STORE)
    key = jax.random.fold_in(jax.random.split(jax.random.key(job.data.seed))[0], 3)
    plan = store.plan()
    paths, _ = run.folder.plan().method.kernel()(plan.substeps, key, plan.tilt)
    np.testing.assert_allclose(store.read(3).paths, paths.paths, atol=1e-5)


def test_an_object_lost_from_s3_is_noticed(run, s3):
    s3.delete_object(Bucket="bucket", Key="paths.zarr/paths/c/7/0/0")
    assert [i for i in range(10) if not Store(STORE).is_sound(i)] == [7]


def test_a_bucket_that_may_not_be_listed_holds_a_store_all_the_same(s3):
    job, place = support.SMALL, {"data.store": "s3://unlisted/paths.zarr", "data.paths": 512}
    support.run_here(job, "run", place, "generate")
    s3.delete_object(Bucket="unlisted", Key="paths.zarr/paths/c/1/0/0")
    folder = support.run_here(job, "run", place, "generate")
    assert [event["index"] for event in folder.history("shard")] == [0, 1, 1]


def test_a_missing_bucket_is_refused(run):
    refusal = bridges("generate", run.job, "data.store=s3://absent/paths.zarr", code=2)
    assert "data.store" in refusal and "absent" in refusal


def test_a_server_that_hangs_costs_a_warning(run):
    assert run.folder.record()["state"] == "finished"
    assert "bridges sync" in run.printed and "hunter2" not in run.printed


def test_syncing_twice_into_a_server_adds_nothing(run, tmp_path):
    def synced():
        bridges("sync", run.folder.path, "--uri", uri)
        client, (found,) = harness.tracked(uri)
        id = found.info.run_id
        points = {key: len(client.get_metric_history(id, key)) for key in found.data.metrics}
        return id, found.info.status, points, [file.path for file in client.list_artifacts(id)]

    with harness.mlflow_server(tmp_path) as uri:
        first = synced()
        assert synced() == first
    _, status, points, artifacts = first
    assert (status, points["loss"], points["score_mse"]) == ("FINISHED", 12, 1)
    assert {"job.yaml", "metrics.json", "plots"} <= set(artifacts)
