"""What the tests of clusters and servers share."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import support
import zarr

from pipeline.engine import cluster, network
from pipeline.plan import syntax
from pipeline.record.folder import RunFolder

PATIENCE = 600

# Long enough, in shards and in steps, for a test to step in halfway.
JOB = support.SMALL | {
    "data": support.SMALL["data"] | {"paths": 64 * 256},
    "train": support.SMALL["train"] | {"steps": 400},
}
ONE_CORE = ["--slurm", "cpu", "slurm.cpus=1", "slurm.memory=3G"]


def write_job(path, job=JOB):
    path.write_text(syntax.dump(job))
    return path


def bridges(*arguments, code=0, **options):
    """What the command prints, given that it exits with `code`."""
    done = support.bridges(*arguments, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def bridges_here(*arguments, code=0, env=()):
    """Likewise with no new process, for a command that starts no Ray. `env` adds variables."""
    with cluster.environment(dict(env)):
        done = support.bridges_here(*arguments)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def without_locks():
    """The variables under which no file below the working folder can be locked."""
    library = Path("no_locks.so").absolute()
    shell("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("no_locks.c"))
    return {"LD_PRELOAD": str(library), "NO_LOCKS": str(Path.cwd())}


def write_namesakes(*names):
    """Puts a user's own modules, which nothing may import, in the working folder."""
    for name in names:
        Path(f"{name}.py").write_text(f"raise SystemExit('Fatal: another {name} was imported')")


def shell(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def queue():
    return shell("squeue", "--noheader", "--format=%i").split()


def logs(path):
    return "".join(file.read_text() for file in sorted(path.glob("slurm/*.log")))


def wait_in_job(run, condition):
    """Waits for something that a Slurm job is to do, and fails at once if the job has failed."""

    def check():
        assert run.record()["state"] != "failed", logs(run.path)
        return condition()

    return support.wait_until(check, PATIENCE)


def wait_for_empty_queue():
    support.wait_until(lambda: time.sleep(0.5) or not queue(), 3 * PATIENCE)


def wait_for_training(run, trainers):
    """Waits until so many trainers have started in all, and the last have saved a checkpoint."""
    wait_in_job(run, lambda: len(run.history("trainer")) >= trainers)
    before = run.saved_step() or 0
    wait_in_job(run, lambda: (run.saved_step() or 0) > before)
    return run.history("trainer")[-1]


def wait_for_both_generators(run):
    """Shards this small could all be made by one generator before the other has started."""
    first = wait_in_job(run, lambda: run.history("shard"))[0]
    with held(first):
        wait_in_job(run, lambda: len({event["pid"] for event in run.history("shard")}) == 2)


@contextlib.contextmanager
def held(worker):
    """Keeps a generator or a trainer from going on, so that a test can take its time."""
    process = psutil.Process(worker["pid"])
    process.suspend()
    try:
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()


def processes(job):
    """The live processes of one Slurm job."""
    found = psutil.process_iter(["environ", "cmdline", "name"])
    return [p for p in found if (p.info["environ"] or {}).get("SLURM_JOB_ID") == job]


def peers(worker):
    """The addresses at both ends of a process's TCP sockets, in whichever node's namespace."""
    pid, found = worker["pid"], set()
    listed = shell("nsenter", f"--target={pid}", "--net", "ss", "-tanpH")
    for line in (line for line in listed.splitlines() if f"pid={pid}," in line):
        state, _, _, own, other, *_ = line.split()
        for end in [own] if state == "LISTEN" else [own, other]:
            found.add(end.rpartition(":")[0].strip("[]").removeprefix("::ffff:"))
    return found


def assert_same_shards(location, reference):
    made, wanted = (zarr.open_group(at, mode="r") for at in (location, reference / "store.zarr"))
    for name, array in wanted.arrays():
        assert made[name][:].tobytes() == array[:].tobytes(), name


def assert_undisturbed(run, reference):
    """The run has the reference's result, and made no shard twice."""
    assert run.record()["state"] == "finished", logs(run.path)
    assert_same_shards(run.path / "store.zarr", reference)
    found, wanted = support.parameters(run.path), support.parameters(reference)
    np.testing.assert_allclose(found, wanted, atol=1e-4)
    error = RunFolder(reference).metrics()["score_mse"]
    np.testing.assert_allclose(run.metrics()["score_mse"], error, rtol=1e-2)
    made = [event["index"] for event in run.history("shard")]
    assert len(made) == len(set(made))


def answers(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextlib.contextmanager
def serving(module, *arguments, host="127.0.0.1", port, **environment):
    """A Python module as a server. It ends as in a crash."""
    server = psutil.Popen(
        [sys.executable, "-m", module, *map(str, arguments), f"--host={host}", f"--port={port}"],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        support.wait_until(lambda: server.poll() is not None or answers(host, port), PATIENCE)
        assert server.poll() is None
        yield f"http://{host}:{port}"
    finally:
        cluster.kill(cluster.family([server]))


@contextlib.contextmanager
def s3_server(host="127.0.0.1"):
    """A client of a local S3 with two buckets, to which this process's environment points."""
    import boto3

    with serving("s3", host=host, port=network.free_port(), **support.with_stand_in_gpus()) as url:
        settings = {
            "AWS_ENDPOINT_URL": url,
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        with cluster.environment(settings):
            client = boto3.client("s3")
            for name in ("bucket", "unlisted"):
                client.create_bucket(Bucket=name)
            yield client


def mlflow_server(home, host="127.0.0.1", port=None):
    return serving(
        *["mlflow", "server", "--workers=1", f"--backend-store-uri=sqlite:///{home}/server.db"],
        f"--artifacts-destination={home}/artifacts",
        host=host,
        port=port or network.free_port(),
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
    )


def tracked(uri):
    """A client, and the runs that it sees."""
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    return client, client.search_runs([e.experiment_id for e in client.search_experiments()])
