"""Jobs on the throw-away Slurm cluster, when nothing goes wrong or it is wrong from the start."""

import csv
import os
import subprocess
import urllib.request
from pathlib import Path

import psutil
import pytest
import support
from cluster import harness
from cluster.harness import ONE_CORE, bridges, bridges_here, shell

from pipeline.engine import cluster, network
from pipeline.record.folder import RunFolder
from pipeline.studies import grid

pytestmark = pytest.mark.cluster


def test_two_nodes_give_the_local_result_beside_another_job(job, reference, tmp_path):
    run = RunFolder(tmp_path / """it's a "run" $(touch oops) `id` #1 %j""")
    other = RunFolder(tmp_path / "other")
    options = [job, *ONE_CORE, "train.checkpoint_seconds=0", "--out"]
    script = support.bridges("submit", *options, run.path, "--dry-run").stdout
    assert not harness.queue()
    Path("job.sh").write_text(script)
    bridges_here("submit", *options, other.path, "train.steps=1000000")
    (other_id,) = harness.queue()
    id = shell("sbatch", "--parsable", "job.sh")

    harness.wait_for_both_generators(run)
    with harness.held(harness.wait_for_training(run, 2)):
        harness.wait_in_job(other, lambda: other.history("shard"))
        assert f"job {id} running" in bridges_here("status", run.path)
        (driver,) = (p for p in harness.processes(id) if "RAY_AUTH_TOKEN" in p.info["environ"])
        token = driver.info["environ"]["RAY_AUTH_TOKEN"]
        assert not any(token in str(p.info) for p in psutil.process_iter(["cmdline"]))
        assert not any(token in str(p.info) for p in harness.processes(other_id))
        assert f"Cancelled {other_id}" in bridges_here("cancel", other.path)
        support.wait_until(lambda: not harness.processes(other_id))
    harness.wait_for_empty_queue()

    harness.assert_undisturbed(run, reference)
    assert {event["node"] for event in run.history("shard")} == {"n1", "n2"}
    trainers = [(event["node"], event["processes"]) for event in run.history("trainer")]
    assert sorted(trainers) == [("n1", 2), ("n2", 2)]
    assert not run.history("restart") and not harness.processes(id)
    assert "cancelled" in bridges_here("status", other.path)
    assert "score_mse" in (run.path / "slurm" / f"{id}.log").read_text()
    written = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert not any(token.encode() in file.read_bytes() for file in written)
    assert not {"oops", "mlflow.db"} & {file.name for file in written}


def test_an_array_of_four_ends_in_one_table_and_in_the_ui(tmp_path):
    job, out = harness.write_job(tmp_path / "small.yaml", support.SMALL), tmp_path / "grid"
    sweep = [job, "seed=1,2", "train.steps=20,40", "--out", out, *ONE_CORE, "slurm.nodes=1"]
    assert "an array of 4" in bridges_here("submit", *sweep)
    status = bridges_here("status", out)
    assert "pending (Dependency)" in status and "left the queue" not in status
    assert status.count("queue:") == 5
    assert "already queued" in bridges_here("submit", *sweep, code=2)
    harness.wait_for_empty_queue()

    rows = list(csv.DictReader((out / "table.csv").read_text().splitlines()))
    assert [(row["train.steps"], row["runs"]) for row in rows] == [("20", "2"), ("40", "2")]
    assert len({child.history("allocation")[0]["job"] for child in grid.children(out)}) == 4
    assert not list(tmp_path.rglob("*.db"))

    port = network.free_port()
    ui = psutil.Popen([*support.BRIDGES, "ui", out, f"--port={port}"], stdout=subprocess.PIPE)
    try:
        link = ui.stdout.readline().decode()
        assert urllib.request.urlopen(link.partition("#")[0]).status == 200
        _, runs = harness.tracked(f"http://127.0.0.1:{port}")
    finally:
        cluster.kill(cluster.family([ui]))
    (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
    children = [r for r in runs if r.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == 4 and all("score_mse" in run.data.metrics for run in children)


def test_two_dependent_jobs_give_each_worker_its_own_gpu(job, reference, tmp_path):
    run = RunFolder(tmp_path / "run")
    Path("first.yaml").write_text("{partition: cpu, gpus: 2, cpus: 1}")
    Path("second.yaml").write_text("{partition: gpu, gpus: 2, cpus: 1}")
    profiles = "--generate-on=first.yaml", "--slurm=second.yaml"
    bridges("submit", job, "--out", run.path, *profiles, env=support.with_stand_in_gpus())
    harness.wait_for_both_generators(run)
    harness.wait_for_empty_queue()

    harness.assert_undisturbed(run, reference)
    for kind in ("shard", "trainer"):
        workers = {(event["pid"], event["gpu"]) for event in run.history(kind)}
        assert sorted(gpu for _, gpu in workers) == ["0", "1"]
    first, second = run.history("allocation")
    assert all(first["time"] < event["time"] < second["time"] for event in run.history("shard"))
    assert "Partition=gpu" in shell("scontrol", "show", "job", second["job"])


def test_requests_that_cannot_be_met_are_refused_with_the_cause(job, tmp_path):
    out = tmp_path / "run"
    refusal = bridges_here("submit", job, "--out", out, *ONE_CORE, "resources.trainers=3", code=2)
    assert "3 processes need as many cores, and the cluster has 2" in refusal
    out = tmp_path / "prepared"
    bridges_here("submit", job, "--out", out, *ONE_CORE, "--dry-run")
    for change, cause in {
        "slurm.partition=absent": "invalid partition",
        "slurm.nodes=3": "configuration is not available",
        "slurm.gpus=3": "configuration is not available",
        "slurm.time=2-00:00": "would never start",
        "slurm.directives=[--no-such-option]": "no-such-option",
    }.items():
        assert cause in bridges_here("submit", out, *ONE_CORE, "--generate-on=cpu", change, code=2)
        harness.wait_for_empty_queue()
    assert not RunFolder(out).history()


def test_a_job_that_cannot_start_ray_says_why(job, tmp_path):
    bridges_here("submit", job, "--out", "run", *ONE_CORE, "slurm.interface=ib9")
    harness.wait_for_empty_queue()
    assert "last error: interface: ib9 has no address" in bridges_here("status", "run")


def test_doctor_finds_what_the_nodes_lack(throwaway, tmp_path):
    report = bridges("doctor", tmp_path, "--slurm=cpu")
    assert f"n1, n2 can write and lock {tmp_path}" in report and "n1, n2: 1 × cpu" in report
    Path("gpus.yaml").write_text("{partition: gpu, gpus: 1}")
    nobody = f"http://me:hunter2@127.0.0.1:{network.free_port()}"
    report = bridges(
        *["doctor", f"{throwaway}/local", "--slurm=gpus.yaml"],
        env=os.environ | {"MLFLOW_TRACKING_URI": nobody},
        code=1,
    )
    assert "n2 does not share" in report and "n2 holds a GPU and cannot compute on it" in report
    assert "FAIL  tracking" in report and "hunter2" not in report
