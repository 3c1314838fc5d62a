"""A run from end to end."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Collection
from importlib import import_module
from typing import Literal

from pipeline import cluster, prepare, track
from pipeline.console import progress, redact, warn
from pipeline.errors import InputError, Paused, RunError
from pipeline.folder import RunFolder
from pipeline.job.read import Overrides, Source
from pipeline.job.schema import settled

Stage = Literal["generate", "train", "evaluate"]
ALL: tuple[Stage, ...] = ("generate", "train", "evaluate")
MAX_RESTARTS = 3  # From one checkpoint.

pause = threading.Event()  # Once set, a run saves its place and raises Paused.


def run(
    job: Source,
    out: prepare.Out = None,
    *,
    overrides: Overrides = (),
    ray_address: str | None = None,
) -> dict[str, float]:
    """Generates, trains, evaluates and tracks a job, going on from whatever `out` already holds.

    Args:
        job: A job file, a bundled name, a run folder, or a job as nested dictionaries.
        out: The run folder. By default it is under `runs/`.
        overrides: As `["sde.dim=200"]` or `{"sde.dim": 200}`.
        ray_address: A running Ray cluster. By default Ray is embedded.

    Returns:
        The measures, as in `metrics.json`.
    """
    return run_stages(job, overrides, out, ray_address, ALL).metrics()


def run_stages(
    job: Source,
    overrides: Overrides,
    out: prepare.Out,
    ray_address: str | None,
    stages: Collection[Stage],
    share: int = 1,
) -> RunFolder:
    """Carries out some stages, by default on one part in `share` of the cluster."""
    resolved, folder = prepare.check(job, overrides, out)
    if not resolved.job.trains:
        if "evaluate" not in stages:
            raise InputError(
                f"method: {resolved.job.method} stores no paths and trains nothing. "
                "Use `bridges run`."
            )
        stages = ["evaluate"]
    trained = not resolved.job.trains or folder.saved_step() == resolved.job.train.steps
    if "generate" in stages:
        prepare.check_room([(resolved, folder)])
    if "evaluate" in stages and "train" not in stages and not trained:
        raise InputError(f"{folder.path} is not trained to its last step. Use `bridges train`.")
    with prepare.opened(resolved, folder), track.following(folder.path, resolved.job.tracking.uri):
        folder.update(state="running", error=None)
        try:
            if "generate" in stages:
                with cluster.connected(ray_address, resolved.job.resources.cpus):
                    _generate_and_train(folder, "train" in stages and not trained, share)
                    if "evaluate" in stages:  # Ray takes a second to stop, and this to load.
                        threading.Thread(target=import_module, args=["pipeline.evaluate"]).start()
            if "evaluate" in stages:
                from pipeline.evaluate import evaluate

                evaluate(folder)
        except BaseException as error:
            stopped = isinstance(error, Paused | KeyboardInterrupt | SystemExit)
            message = None if stopped else redact(str(error) or type(error).__name__)
            with contextlib.suppress(OSError):  # The disk may be what failed.
                folder.update(state="stopped" if stopped else "failed", error=message)
            raise
        done = "trained" if trained or "train" in stages else "generated"
        folder.update(state="finished" if folder.metrics() else done)
    return folder


def _generate_and_train(folder: RunFolder, training: bool, share: int) -> None:
    """Starts both again, from what is stored, when a trainer or a shard is lost."""
    import ray

    from pipeline.store import BadShard

    began, restarts = time.time(), Counter[int | None]()
    learning = folder.saved_step() != folder.job().train.steps
    try:
        while True:
            try:
                return _attempt(folder, training, share)
            except (ray.exceptions.RayError, BadShard) as failure:
                error = getattr(failure, "cause", None) or failure
                # A process whose peer has died fails in a collective, with an error of any kind.
                passing = isinstance(error, BadShard | ConnectionError | TimeoutError)
                if isinstance(error, RunError | InputError | OSError) and not passing:
                    raise error from None
                restarts[step := folder.saved_step()] += 1
                if restarts[step] > MAX_RESTARTS:
                    raise RunError(f"A worker failed: {failure}") from None
                cause = (str(error).strip() or type(error).__name__).splitlines()[0]
                warn(f"Going on from the last checkpoint after a failure: {cause}")
                folder.log("restart", cause=redact(cause))
    finally:
        if learning:
            with contextlib.suppress(OSError):
                folder.log("learned", seconds=time.time() - began)


def _attempt(folder: RunFolder, training: bool, share: int) -> None:
    from pipeline.generate import Pool

    job = folder.job()
    if not training:  # The shards may be made on a cluster that is too small for the trainers.
        resources = job.resources.model_copy(update={"trainers": None})
        job = job.model_copy(update={"resources": resources})
    layout = cluster.layout(job, share)
    with progress() as bars:
        shards = bars.add_task("shards", total=job.shards, note="")
        pool = Pool(folder, layout, lambda done: bars.update(shards, completed=done))
        with pool.running():
            if training and folder.saved_step() != job.train.steps:
                steps = bars.add_task("training", total=settled(job.train.steps), note="")
                from pipeline.train.group import train

                def report(step: int, loss: float) -> None:
                    bars.update(steps, completed=step, note=f"loss {loss:.4g}")

                train(folder, layout, pool, pause, report)
            pool.wait_for(range(job.shards), pause)
