"""A Ray cluster that is already running, reached by its address and by its Jobs API."""

import os
import shutil
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import support
from cluster import harness
from cluster.harness import bridges

from pipeline.engine import cluster, network
from pipeline.launch import node, queues
from pipeline.record.folder import RunFolder
from pipeline.studies import grid

pytestmark = pytest.mark.cluster

MODEL = """
import jax.numpy as jnp
import numpy as np
import sdes

def build():
    rate = float(np.loadtxt("rate.txt"))
    return sdes.SDE(dim=3, drift=lambda t, x: rate * jnp.tanh(x), diffusion=lambda t, x: 1.0)
"""


@pytest.fixture(scope="module")
def ray():
    port, api = network.free_port(), network.free_port()
    options = ["--head", f"--port={port}", f"--dashboard-port={api}", "--num-cpus=2"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with cluster.scratch() as temp:
        with cluster.environment({"PATH": path}):
            head = node.start(
                temp, [*options, "--node-ip-address=10.0.0.254"], module="ray.scripts.scripts"
            )
        token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(temp / "token")}
        try:
            support.wait_until(lambda: node.is_up(temp) or head.poll(), harness.PATIENCE)
            assert head.poll() is None, (temp / "start.log").read_text()
            with cluster.environment(token):
                yield SimpleNamespace(address=f"10.0.0.254:{port}", url=f"http://127.0.0.1:{api}")
        finally:
            cluster.kill(cluster.family([head]))


def in_queue(path):
    return queues.describe([path])[path]["queue"]


def test_a_sweep_is_shipped_with_its_files_and_runs_side_by_side(ray, tmp_path):
    mine, local, remote = tmp_path / "mine", tmp_path / "local", tmp_path / "it's $remote"
    mine.mkdir()
    (mine / "model.py").write_text(MODEL)
    (mine / "rate.txt").write_text("0.5")
    job = harness.write_job(
        mine / "job.yaml", support.SMALL | {"sde": {"factory": "model.py:build"}}
    )
    bridges("submit", job, "seed=1,2", "--out", local, "--ray", ray.url, "--remote-out", remote)
    for folder in (mine, *local.glob("*/inputs")):
        shutil.rmtree(folder)

    def has_ended():
        time.sleep(1)
        line = in_queue(local)
        return not line.endswith(("pending", "running")) and line

    assert support.wait_until(has_ended, harness.PATIENCE).endswith("succeeded")
    runs = grid.children(remote)
    assert [run.record()["state"] for run in runs] == ["finished"] * 2
    began = max(run.history()[0]["time"] for run in runs)
    assert began < min(run.history("learned")[0]["time"] for run in runs)
    assert "succeeded" in bridges("status", local)
    assert not list(tmp_path.rglob("*.db"))


def test_a_ray_job_is_cancelled(ray, job, tmp_path):
    run = RunFolder(tmp_path / "run")
    bridges("submit", job, "train.steps=1000000", "--out", run.path, "--ray", ray.url)
    harness.wait_in_job(run, lambda: run.record()["state"] == "running")
    assert "Cancelled" in bridges("cancel", run.path)
    support.wait_until(lambda: not run.is_busy())
    support.wait_until(lambda: in_queue(run.path).endswith("stopped"))


def test_shards_are_made_on_a_cluster_too_small_for_the_trainers(ray, job, reference):
    options = ["resources.trainers=64", "tracking.uri=none", "--out=run"]
    bridges("generate", job, *options, "--ray-address", ray.address)
    harness.assert_same_shards("run/store.zarr", reference)


def test_doctor_reaches_the_nodes(ray, tmp_path):
    assert "login can write and lock" in bridges("doctor", tmp_path, "--ray-address", ray.address)


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_wrong_token_and_too_large_a_request_are_refused(ray, job, command):
    where = ["--ray-address", ray.address] if command == "run" else ["--ray", ray.url]
    arguments = [command, job, "tracking.uri=none", "--out=run", *where]
    Path("token").write_text("not-the-token")
    wrong = os.environ | {"RAY_AUTH_TOKEN_PATH": str(Path("token").absolute())}
    refusal = bridges(*arguments, env=wrong, code=2)
    assert "token" in refusal and "not-the-token" not in refusal and "Traceback" not in refusal
    assert "the cluster has 2" in bridges(*arguments, "resources.trainers=3", code=2)
    assert not RunFolder("run").history("shard")
