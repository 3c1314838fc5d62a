"""One run from end to end: job → plan → stages → result.

A notebook, a laptop and a cluster run the same stages. Only the engine and the record differ.
"""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pipeline import stages
from pipeline.console import redact, warn
from pipeline.engine import Engine, devices
from pipeline.engine.remote import Ray
from pipeline.errors import InputError, Paused
from pipeline.plan.read import Overrides, Source, script_job
from pipeline.record import Record, prepare
from pipeline.record.folder import RunFolder
from pipeline.report import track

if TYPE_CHECKING:
    from pipeline.plan.kind import Plan
    from pipeline.plan.model import Given

# The part of a plan's stages that each command runs, and the state that it leaves.
PARTS = {
    "run": (slice(None), "finished"),
    "generate": (slice(1), "generated"),
    "train": (slice(-1), "trained"),
    "evaluate": (slice(-1, None), "finished"),
}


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
    with Ray(ray_address) as engine:
        return run_on(engine, job, overrides, out).metrics()


def learn(sde: "Given | Mapping[str, Any]", *, out: prepare.Out = None, **keys: Any) -> Any:
    """Learns a bridge in this process: with no Ray, no MLflow, and no files unless `out` is given.

    Args:
        sde: Any `sdes.SDE`, a function that returns one, or a job's `sde` section, whose `factory`
            may be such a function. The function's arguments can be fitted.
        out: A run folder to keep it in, and to go on from.
        **keys: The job's other keys and sections, such as `start`, `end`, `horizon`, `steps`,
            `seed` and `train={"steps": 1000}`. `end` is a point or a job's `end` section.
            `series` is a job's section, or only its `data`: a file, a data frame, a mapping of
            columns or (times, values).

    Returns:
        What `load` does: for a bridge, `metrics`, `score`, `sample` and `plot`; for a series or
        a tree, `metrics`, `estimates`, `log_likelihood`, `table` and `plot`.
    """
    from pipeline.engine.local import Local
    from pipeline.record.memory import Memory

    devices.set_up()
    job, model = script_job(sde, keys)
    plan, folder = prepare.check(job, (), out, model) if out else (prepare.plan(job, model), None)
    for note in plan.notes:
        warnings.warn(note, stacklevel=2)
    if folder:
        prepare.check_room([(plan, folder)])
    with prepare.opened(plan, folder) if folder else contextlib.nullcontext(Memory(plan)) as record:
        result = carry_out(plan, record, Local(), plan.stages)
    for message in record.record()["warnings"]:
        if message not in plan.notes:
            warnings.warn(message, stacklevel=2)
    return result


def load(
    run_dir: str | os.PathLike[str], *, points: int | None = None, sde: "Given | None" = None
) -> Any:
    """What a run has learned. It starts no Ray and imports no MLflow.

    Args:
        points: For shapes, the number of points to resample the outlines to.
        sde: The model, if the run was made by `learn` from one that no file holds.
    """
    devices.set_up()
    folder = RunFolder(run_dir)
    plan = folder.plan(sde)
    plan = plan if points is None else plan.with_points(points)
    return stages.named(plan.stages[-1]).reopen(plan, folder)


def run_on(
    engine: Engine, job: Source, overrides: Overrides, out: prepare.Out, command: str = "run"
) -> RunFolder:
    """Carries out a command of `PARTS` in a run folder, which MLflow follows."""
    devices.set_up()
    plan, folder = prepare.check(job, overrides, out)
    part, state = PARTS[command]
    if command in ("generate", "train") and command not in plan.stages:
        raise InputError("This job stores no paths to train on. Use `bridges run`.")
    if command != "evaluate":
        prepare.check_room([(plan, folder)])
    elif not (_is_trained(plan, folder) if folder.exists() else len(plan.stages) == 1):
        raise InputError(f"{folder.path} is not trained to its last step. Use `bridges train`.")
    for note in plan.notes:
        warn(note)
    with prepare.opened(plan, folder), track.following(folder.path, plan.job.tracking.uri):
        carry_out(plan, folder, engine, plan.stages[part], state)
    return folder


def carry_out(
    plan: "Plan", record: Record, engine: Engine, names: Sequence[str], state: str = "finished"
) -> Any:
    """Runs these stages, keeps the record's state, and gives what the last stage does."""
    record.update(state="running", error=None)
    try:
        for stage in stages.in_order(names, plan, record, engine):
            result = stage.run(plan, record, engine)
    except BaseException as error:
        stopped = isinstance(error, Paused | KeyboardInterrupt | SystemExit)
        message = None if stopped else redact(str(error) or type(error).__name__)
        with contextlib.suppress(OSError):  # The disk may be what failed.
            record.update(state="stopped" if stopped else "failed", error=message)
        if not (stopped or isinstance(error, InputError)) and (logs := engine.keep_logs(record)):
            error.add_note(f"The logs of Ray and its workers are in {logs}.")
        raise
    if state == "generated" and _is_trained(plan, record):
        state = "trained"
    record.update(state="finished" if record.metrics() else state)
    return result


def _is_trained(plan: "Plan", record: Record) -> bool:
    return record.has_reached(plan.storage.last_step) and not record.is_amid_rounds()
