"""Starts two training processes with our actor group and with Ray Train's JaxTrainer.

    python benchmarks/trainer_launch.py

It prints each launch's time as a ratio to ours, how many processes JAX joined, and which of two
stand-in GPUs each process was given. JaxTrainer's processes only import the trainer, while ours
also set it up, so the ratio errs in JaxTrainer's favour.
"""

import contextlib
import json
import os
import time
from functools import partial
from pathlib import Path

from pipeline.engine import cluster, network
from pipeline.launch import node
from pipeline.record import prepare

os.environ.update(cluster.QUIET, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", TPU_SKIP_MDS_QUERY="1")
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1] / "tests" / "stand_in")


def ours(folder, gpu):
    from pipeline.engine.group import Group
    from pipeline.engine.host import Recipe
    from pipeline.stages.train.trainer import Trainer

    group = Group(cluster.Layout(0, 2, gpu, False, frozenset(cluster.nodes())), None)
    with contextlib.closing(group):
        group.start(lambda: None, 600)
        recipe = Recipe("", Trainer, folder.path)
        group.gather([host.call.remote(recipe, id) for host in group.hosts], 600)
        return [member | {"time": time.time()} for member in group.members]


def theirs(temp, gpu=False, as_if_gpu=False):
    from ray.train import RunConfig, ScalingConfig
    from ray.train.v2.jax import JaxConfig, JaxTrainer

    reports = temp / f"reports-{gpu}-{as_if_gpu}"
    reports.mkdir()

    def loop():
        import jax

        import pipeline.stages.train.trainer  # noqa: F401

        count = None if gpu else jax.process_count()  # It would look for real GPUs.
        found = {"time": time.time(), "processes": count, "gpu": os.getenv("CUDA_VISIBLE_DEVICES")}
        (reports / str(os.getpid())).write_text(json.dumps(found))

    platform = {"env_vars": {"JAX_PLATFORMS": "cpu"}} if as_if_gpu else None
    JaxTrainer(
        loop,
        jax_config=JaxConfig(use_gpu=True) if as_if_gpu else None,
        scaling_config=ScalingConfig(num_workers=2, use_gpu=gpu),
        run_config=RunConfig(storage_path=str(temp / "train"), worker_runtime_env=platform),
    ).fit()
    return [json.loads(file.read_text()) for file in reports.iterdir()]


@contextlib.contextmanager
def ray_with_stand_in_gpus(temp: Path):
    port = network.free_port()
    options = ["--head", f"--port={port}", "--include-dashboard=false"]
    head = node.start(
        temp, [*options, "--num-cpus=2", "--num-gpus=2"], module="ray.scripts.scripts"
    )
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN_PATH=str(temp / "token"))
    try:
        while head.poll() is None and not node.is_up(temp):
            time.sleep(0.1)
        with cluster.connected(f"127.0.0.1:{port}"):
            yield
    finally:
        cluster.kill(cluster.family([head]))


def main():
    with cluster.scratch() as temp, ray_with_stand_in_gpus(temp):
        import ray.train.v2.jax  # noqa: F401 (the driver's imports are not timed)

        folder = prepare.prepare("ou", out=temp / "run")
        ours(folder, False)  # Uses up the workers that Ray starts ahead.
        launches = {
            "actor group, CPU": partial(ours, folder, False),
            "JaxTrainer, CPU": partial(theirs, temp),
            "JaxTrainer, CPU, JaxConfig(use_gpu=True)": partial(theirs, temp, as_if_gpu=True),
            "actor group, stand-in GPUs": partial(ours, folder, True),
            "JaxTrainer, stand-in GPUs": partial(theirs, temp, gpu=True),
        }
        unit = None
        for name, launch in launches.items():
            began = time.time()
            found = launch()
            seconds = max(each["time"] for each in found) - began
            unit = unit or seconds
            counts, gpus = ([each[key] for each in found] for key in ("processes", "gpu"))
            print(
                f"{name:<42}{seconds:5.1f} s {seconds / unit:5.2f}×  joined {counts}  GPUs {gpus}"
            )


if __name__ == "__main__":
    main()
