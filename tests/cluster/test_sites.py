"""Sites with proxies, slow disks, no locks, two networks, a wrapped sbatch and broken GPUs."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import support
from cluster import harness
from cluster.harness import ONE_CORE, bridges, bridges_here

from pipeline.engine import cluster
from pipeline.record.folder import RunFolder

pytestmark = pytest.mark.cluster
TINY = support.SMALL | {"data": {"paths": 512, "shard_paths": 256}, "tracking": {"uri": "none"}}


@contextlib.contextmanager
def proxy():
    """The environment of a site with a proxy that never answers. Nothing may turn to it."""
    with socket.create_server(("10.0.0.254", 0)) as server:
        url = f"http://10.0.0.254:{server.getsockname()[1]}"
        yield os.environ | {"http_proxy": url, "https_proxy": url}
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_trainers_join_past_a_proxy_save_without_locks_and_a_frozen_one_is_named(job, reference):
    run, no_locks = RunFolder("run"), harness.without_locks()
    keys = ["resources.trainers=2", "resources.patience=20", "train.checkpoint_seconds=0"]
    command = [*support.BRIDGES, "run", job, *keys, "tracking.uri=none", "--out=run"]
    with proxy() as site, subprocess.Popen(command, env=site | no_locks) as driver:
        support.wait_until(run.exists)
        rank = harness.wait_for_training(run, 2)
        with harness.held(rank):
            assert all(harness.peers(each) == {"127.0.0.1"} for each in run.history("trainer"))
            cause = harness.wait_in_job(run, lambda: run.history("restart"))[0]["cause"]
        assert driver.wait(harness.PATIENCE) == 0
    assert f"rank 1 (process {rank['pid']}, log logs/login/" in cause and "is stopped" in cause
    harness.assert_undisturbed(run, reference)
    report = bridges("doctor", env=site | no_locks)
    assert "goes past" in report and "no file locks" in report and "ok    saving" in report


def with_raylet(lines):
    """Generates on a Ray whose node is started by a script with these lines first."""
    from ray._private.services import RAYLET_EXECUTABLE

    Path("raylet").write_text(f'#!/bin/sh\n{lines}\nexec {RAYLET_EXECUTABLE} "$@"\n')
    Path("raylet").chmod(0o700)
    code = "import ray._private.services as s, sys, pipeline.cli as c, os\n"
    code += "s.RAYLET_EXECUTABLE = os.path.abspath('raylet'); c.main()"
    command = [sys.executable, "-c", code, "generate", harness.write_job(Path("job.yaml"), TINY)]
    env = os.environ | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    return subprocess.run([*command, "--out=run"], env=env, capture_output=True, text=True)


def test_ray_starts_from_a_disk_too_cold_for_its_own_limits():
    done = with_raylet("[ -e cold ] || { touch cold; exit 1; }; sleep 35")
    assert done.returncode == 0, done.stderr


def test_a_ray_that_cannot_start_leaves_its_logs_and_is_quoted():
    done = with_raylet('set -- "$@" --dashboard_agent_command=')
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "raylet.err" in done.stderr and "command must be non empty" in done.stderr
    assert "non empty" in Path("run/logs/login/raylet.err").read_text()


def test_a_worker_that_crashes_is_quoted_beside_namesakes_on_a_ray_that_lacks_a_private_name():
    Path("model.py").write_text(
        "import os, sys, sdes\n"
        "def build():\n"
        "    if 'default_worker' in sys.argv[0]:\n"
        "        os.write(2, b'Fatal: the licence server is down')\n"
        "        os._exit(1)\n"
        "    return sdes.SDE(1, lambda t, x: -x, lambda t, x: 1.0)\n"
    )
    job = harness.write_job(Path("job.yaml"), TINY | {"sde": {"factory": "model.py:build"}})
    harness.write_namesakes("pipeline", "sdes", "jax")
    code = "import ray, pipeline.cli as c; del ray._raylet.persist_port; c.main()"
    command = [sys.executable, "-P", "-c", code, "generate", job, "resources.cpus=1", "--out=run"]
    env = os.environ | cluster.QUIET | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    printed = (done := subprocess.run(command, env=env, capture_output=True, text=True)).stderr
    assert done.returncode == 1 and "all its daemons" in printed, printed
    assert "the licence server is down" in printed and "run/logs" in printed
    assert any("licence" in log.read_text() for log in Path("run/logs/login").glob("worker-*.err"))


def test_a_job_from_inside_another_through_a_wrapper_and_over_the_second_network(job, reference):
    Path("sbatch").write_text(f'#!/bin/sh\necho "Hours left:\n5000"\n{shutil.which("sbatch")} "$@"')
    Path("sbatch").chmod(0o700)
    outer = {"SLURM_JOB_ID": "999", "SLURM_MEM_PER_CPU": "9000", "SLURM_ARRAY_TASK_ID": "3"}
    outer |= {"SLURM_CPU_BIND": "mask_cpu:0x100", "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    outer |= {"SBATCH_TIMELIMIT": "2-00:00", "SBATCH_MEM_PER_CPU": "900G", "SBATCH_WAIT": "1"}
    outer |= {"SBATCH_OUTPUT": os.devnull, "SBATCH_ARRAY_INX": "0-1", "SBATCH_ACCOUNT": "physics"}
    run, options = RunFolder("run"), [job, "train.checkpoint_seconds=0", "--out=run", *ONE_CORE]
    harness.write_namesakes("pipeline", "sdes", "jax")
    with proxy() as site:
        assert "SBATCH_TIMELIMIT" in bridges_here("submit", *options, "--dry-run", env=outer)
        bridges_here("submit", *options, "slurm.interface=ib0", env=site | outer)
        assert harness.shell("squeue", "--noheader", "--format=%a %l %m") == "physics 4:00:00 3G"
        with harness.held(harness.wait_for_training(run, 2)):
            assert f"job {harness.queue()[0]} running" in bridges_here("status", "run")
            for rank in run.history("trainer"):
                assert rank["nccl"] == "=ib0"
                assert not any(ip.startswith("10.0.") for ip in harness.peers(rank))
                assert {"10.1.0.1", "10.1.0.2"} <= harness.peers(rank)
        harness.wait_for_empty_queue()
    harness.assert_undisturbed(run, reference)
    assert not run.logs.exists() and "score_mse" in harness.logs(run.path)


def test_a_gpu_that_jax_does_not_use_fails_the_job_unless_gpus_are_off():
    job, run = harness.write_job(Path("job.yaml"), TINY), RunFolder("run")
    site = support.with_stand_in_gpus(STAND_IN_FAULT="Unable to load cuSPARSE")
    options = [*ONE_CORE, "slurm.nodes=1", "slurm.gpus=1"]
    bridges("submit", job, "--out=run", *options, env=site)
    harness.wait_for_empty_queue()
    assert "cannot compute on it: Unable to load cuSPARSE" in run.record()["error"]
    assert not run.history("shard") and not run.history("restart")
    assert any("cuSPARSE" in log.read_text() for log in run.logs.glob("n*/worker-*.err"))

    # Plain sbatch, from a job that asked for its memory in another way.
    Path("job.sh").write_text(
        support.bridges("submit", "run", "resources.gpus=0", *options, "--dry-run").stdout
    )
    subprocess.run(["sbatch", "job.sh"], env=site | {"SLURM_MEM_PER_CPU": "9000"}, check=True)
    harness.wait_for_empty_queue()
    assert run.record()["state"] == "finished", harness.logs(run.path)


def test_doctor_compares_a_gpu_with_the_cpu(tmp_path):
    Path("gpus.yaml").write_text("{partition: gpu, gpus: 1, cpus: 1, interface: ib0}")
    report = bridges("doctor", tmp_path, "--slurm=gpus.yaml", env=support.with_stand_in_gpus())
    assert "n2: products are off by" in report and "a second run by 0;" in report
    assert "n2: ib0 at 10.1.0.2" in report
