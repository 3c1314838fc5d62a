import contextlib
import os
import signal
import subprocess

import numpy as np
import psutil
from support import BRIDGES, ONE_CORE, bridges_here, parameters, wait_until

from pipeline.record.folder import RunFolder
from pipeline.report.track.client import connect


@contextlib.contextmanager
def started(*arguments):
    """A command in a process group of its own, as a shell would start it."""
    process = subprocess.Popen(
        [*BRIDGES, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        process_group=0,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def living(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(is_alive, processes))


def test_a_run_killed_at_each_stage_ends_as_an_undisturbed_one(reference, tmp_path):
    folder = RunFolder("runs/killed")
    command = "run", reference.job, "train.checkpoint_seconds=0", ONE_CORE, "--out", folder.path
    stages = (
        lambda: folder.history("shard"),
        lambda: (folder.saved_step() or 0) >= 20,
        lambda: folder.history("learned"),
    )
    for reached in stages:
        with started(*command) as process:
            wait_until(reached, 300)
            family = psutil.Process(process.pid).children(recursive=True)
        wait_until(lambda: not living(family), 10)  # noqa: B023
        assert not folder.metrics() and any(folder.logs.glob("*/raylet.out"))
    result = bridges_here(*command)  # Only the evaluation is left.
    assert result.returncode == 0, result.stderr
    np.testing.assert_array_equal(parameters(folder.path), parameters(reference.path))
    client = connect(f"sqlite:///{tmp_path}/runs/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("bridges").experiment_id])
    steps = [point.step for point in client.get_metric_history(run.info.run_id, "loss")]
    assert run.info.status == "FINISHED"
    assert len(steps) == len(set(steps)) >= 10


def test_a_second_process_is_refused_and_ctrl_c_leaves_none_behind(reference):
    folder = RunFolder("run")
    command = "run", reference.job, "train.steps=1000000", ONE_CORE, "--out", folder.path
    with started(*command) as process:
        wait_until(lambda: folder.history("shard"), 300)
        second = bridges_here(*command)
        assert (second.returncode, "in use" in second.stderr) == (2, True)
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(120) == 130
    assert len(family) > 5
    assert not living(family)
    assert folder.record()["state"] == "stopped"
