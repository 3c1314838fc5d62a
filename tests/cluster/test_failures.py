"""Whatever is lost on the way, a run ends with the undisturbed result."""

import os
import signal
import subprocess

import psutil
import pytest
import support
from cluster import harness
from cluster.harness import ONE_CORE, bridges, shell, wait_for_training, wait_in_job

from pipeline.engine import network
from pipeline.record.folder import RunFolder

pytestmark = pytest.mark.cluster
OFTEN = "train.checkpoint_seconds=0"


def kill_second_node(id):
    raylets = [p for p in harness.processes(id) if p.info["name"] == "raylet"]
    (second,) = (p for p in raylets if p.info["environ"]["SLURMD_NODENAME"] == "n2")
    second.kill()


def test_a_generator_a_trainer_a_node_and_the_driver_are_killed(job, reference, tmp_path):
    run = RunFolder(tmp_path / "run")
    bridges("submit", job, OFTEN, "--out", run.path, *ONE_CORE)
    (id,) = harness.queue()

    generator = wait_in_job(run, lambda: run.history("shard"))[0]
    os.kill(generator["pid"], signal.SIGKILL)
    trainer = wait_for_training(run, 2)
    wait_in_job(run, lambda: run.history("generated"))
    assert run.history("replaced") and not run.history("restart")
    shards = {file: file.stat().st_mtime_ns for file in run.path.glob("store.zarr/paths/c/*/*/*")}
    assert len(shards) == 64

    os.kill(trainer["pid"], signal.SIGKILL)
    trainer = wait_for_training(run, 4)
    assert trainer["processes"] == 2

    kill_second_node(id)
    trainer = wait_for_training(run, 5)
    assert (trainer["node"], trainer["processes"]) == ("n1", 1)

    (driver,) = (p for p in harness.processes(id) if "RAY_AUTH_TOKEN" in p.info["environ"])

    def killed_halfway():
        with harness.held(trainer):
            if halfway := any(run.checkpoints().path.glob("*tmp*")):
                driver.kill()
                harness.wait_for_empty_queue()
        return halfway

    wait_in_job(run, killed_halfway)
    assert any(run.checkpoints().path.glob("*tmp*")) and not harness.processes(id)
    assert "last error: The run was killed by SIGKILL" in bridges("status", run.path)

    bridges("submit", run.path, "train.checkpoint_seconds=20", *ONE_CORE, "slurm.nodes=1")
    harness.wait_for_empty_queue()
    harness.assert_undisturbed(run, reference)
    assert shards == {file: file.stat().st_mtime_ns for file in shards}
    assert not any(run.checkpoints().path.glob("*tmp*"))


def test_trainers_do_not_wait_for_the_gpu_of_a_node_lost_during_generation(job, reference):
    run = RunFolder("run")
    bridges(
        "submit",
        job,
        "--out",
        run.path,
        *ONE_CORE,
        "slurm.gpus=1",
        env=support.with_stand_in_gpus(),
    )
    (id,) = harness.queue()
    with harness.held(wait_in_job(run, lambda: run.history("shard"))[0]):
        assert not run.history("generated")
        kill_second_node(id)
    harness.wait_for_empty_queue()
    assert [(event["node"], event["processes"]) for event in run.history("trainer")] == [("n1", 1)]
    harness.assert_undisturbed(run, reference)


def test_the_time_limit_pre_emption_and_a_dying_server_leave_one_run(job, reference, tmp_path):
    run, where = RunFolder(tmp_path / "run"), (tmp_path, "10.0.0.254", network.free_port())

    def steps():
        return [event["step"] for event in run.history("train")]

    def interrupt(times, *command):
        """No checkpoint falls due in this job, so one that appears is the signal's."""
        wait_in_job(run, lambda: len(run.history("trainer")) == 2 * times)
        before = len(steps())
        wait_in_job(run, lambda: len(steps()) > before)
        with harness.held(run.history("trainer")[-1]):
            shell(*command)
            wait_in_job(run, lambda: harness.logs(run.path).count("saving a checkpoint") == times)
            if times == 1:  # The next allocation is to have its full time.
                shell("scontrol", "update", f"JobId={id}", "TimeLimit=60")
        wait_in_job(run, lambda: len(run.history("allocation")) > times)
        assert run.saved_step() == steps()[-1] < 400

    with harness.mlflow_server(*where) as uri:
        secret = os.environ | {"MLFLOW_TRACKING_URI": uri.replace("//", "//me:hunter2@")}
        options = [*ONE_CORE, "slurm.grace=600", "train.checkpoint_seconds=3600"]
        bridges("submit", job, "--out", run.path, *options, env=secret)
        (id,) = harness.queue()
        interrupt(1, "scontrol", "update", f"JobId={id}", "TimeLimit=10")
        interrupt(2, "sbatch", "--partition=urgent", "--nodes=2", "--exclusive", "--wrap=true")
        wait_in_job(run, lambda: len(run.history("trainer")) == 6)
        _, (before,) = harness.tracked(uri)
        assert "loss" in before.data.metrics and "score_mse" not in before.data.metrics
    harness.wait_for_empty_queue()

    harness.assert_undisturbed(run, reference)
    assert [event["restarts"] for event in run.history("allocation")] == [0, 1, 2]
    log = harness.logs(run.path)
    assert "bridges sync" in log and "hunter2" not in log
    with harness.mlflow_server(*where) as uri:
        bridges("sync", run.path, "--uri", uri)
        client, (after,) = harness.tracked(uri)
        curve = client.get_metric_history(after.info.run_id, "loss")
    assert (after.info.run_id, after.info.status) == (before.info.run_id, "FINISHED")
    assert sorted(point.step for point in curve) == list(range(10, 401, 10))
    assert b"hunter2" not in (tmp_path / "server.db").read_bytes()


def test_a_disk_that_fills_during_shards_and_during_checkpoints(job, reference, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    shell("mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk)
    run, ballast = RunFolder(disk / "run"), disk / "ballast"
    arguments = ["run", job, "tracking.uri=none", "resources.cpus=1", "--out", run.path]

    def fill_when(condition):
        driver = psutil.Popen(
            [*support.BRIDGES, *arguments, OFTEN], stderr=subprocess.PIPE, text=True
        )
        support.wait_until(lambda: driver.poll() is not None or condition(), harness.PATIENCE)
        with pytest.raises(OSError, match="No space"):
            ballast.write_bytes(bytes(64 * 2**20))
        message = driver.communicate(timeout=harness.PATIENCE)[1]
        assert driver.returncode == 1 and "No space left on device" in message, message
        assert "Traceback" not in message, message
        ballast.unlink()

    try:
        fill_when(lambda: run.history("shard"))
        assert 0 < len(run.history("shard")) < 64
        fill_when(lambda: run.history("generated") and run.saved_step())
        assert 0 < run.saved_step() < 400
        bridges(*arguments)
        harness.assert_undisturbed(run, reference)
    finally:
        shell("umount", "--lazy", disk)
