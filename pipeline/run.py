"""One run from end to end: job → plan → stages → result.

A notebook, a laptop and a cluster run the same stages. Only the engine and the record differ.
Every process imports this module with its package, so each function imports what it needs.
"""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

from pipeline.errors import InputError, Paused

if TYPE_CHECKING:
    from pipeline.engine import Engine
    from pipeline.plan.kind import Plan
    from pipeline.plan.model import Given
    from pipeline.plan.read import Overrides, Source
    from pipeline.record import Record
    from pipeline.record.folder import RunFolder
    from pipeline.record.prepare import Out
    from pipeline.stages.bridge import Bridge
    from pipeline.stages.infer.ancestors import Inference as TreeInference
    from pipeline.stages.infer.result import Inference

# The part of a plan's stages that each command runs, and the state that it leaves.
PARTS = {
    "run": (slice(None), "finished"),
    "generate": (slice(1), "generated"),
    "train": (slice(-1), "trained"),
    "evaluate": (slice(-1, None), "finished"),
}


def run(
    job: Source,
    out: Out = None,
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
    from pipeline.engine.remote import Ray

    with Ray(ray_address) as engine:
        return run_on(engine, job, overrides, out).metrics()


@overload
def learn(
    sde: Given | Mapping[str, Any],
    *,
    end: object,
    series: None = None,
    tree: None = None,
    out: Out = None,
    **keys: Any,
) -> Bridge: ...
@overload
def learn(
    sde: Given | Mapping[str, Any],
    *,
    tree: Mapping[str, Any],
    end: None = None,
    series: None = None,
    out: Out = None,
    **keys: Any,
) -> TreeInference: ...
@overload
def learn(
    sde: Given | Mapping[str, Any],
    *,
    series: object,
    end: None = None,
    tree: None = None,
    out: Out = None,
    **keys: Any,
) -> Inference: ...
def learn(sde: Given | Mapping[str, Any], *, out: Out = None, **keys: Any) -> Bridge | Inference:
    """Learns a bridge, or fits data, in this process, with no Ray and no MLflow.

    Args:
        sde: Any `sdes.SDE`, a function that returns one, or a job's `sde` section, whose `factory`
            may be such a function. The function's arguments can be fitted.
        out: A run folder to keep it in, and to go on from. Without it no file is written.
        **keys: The job's other keys and sections, such as `start`, `end`, `horizon`, `steps`,
            `seed` and `train={"steps": 1000}`. `end` is a point or a job's `end` section.
            `series` is a job's section, or only its `data`: a file, a data frame, a mapping of
            columns or (times, values). `tree` is a job's section, whose `tips` may be a data frame.

    Returns:
        A `Bridge` with `end`, an `Inference` with `series`, and a `TreeInference` with `tree`.
    """
    from pipeline.engine import devices
    from pipeline.engine.local import Local
    from pipeline.plan.read import script_job
    from pipeline.record import prepare
    from pipeline.record.memory import Memory

    devices.set_up()
    keys = {k: v for k, v in keys.items() if v is not None or k not in ("end", "series", "tree")}
    job, model = script_job(sde, keys)
    plan, folder = prepare.check(job, (), out, model) if out else (prepare.plan(job, model), None)
    for note in plan.notes:
        warnings.warn(note, stacklevel=2)
    if folder:
        prepare.check_room([(plan, folder)])
    with prepare.opened(plan, folder) if folder else contextlib.nullcontext(Memory(plan)) as record:
        result = carry_out(plan, record, Local(), _whole(plan))
    for message in record.record()["warnings"]:
        if message not in plan.notes:
            warnings.warn(message, stacklevel=2)
    return result


@overload
def load(run_dir: str | os.PathLike[str], *, points: int, sde: Given | None = None) -> Bridge: ...
@overload
def load(
    run_dir: str | os.PathLike[str], *, points: None = None, sde: Given | None = None
) -> Bridge | Inference | TreeInference: ...
def load(
    run_dir: str | os.PathLike[str], *, points: int | None = None, sde: Given | None = None
) -> Bridge | Inference:
    """What a run has learned, as `learn` returns it. It starts no Ray and imports no MLflow.

    Args:
        points: For shapes, the number of points to resample the outlines to.
        sde: The model, if the run was made by `learn` from one that no file holds.
    """
    from pipeline import stages
    from pipeline.engine import devices
    from pipeline.record.folder import RunFolder

    devices.set_up()
    folder = RunFolder(run_dir)
    plan = folder.plan(sde)
    plan = plan if points is None else plan.with_points(points)
    return stages.named(plan.stages[-1]).reopen(plan, folder)


def run_on(
    engine: Engine, job: Source, overrides: Overrides, out: Out, command: str = "run"
) -> RunFolder:
    """Carries out a command of `PARTS` in a run folder, which MLflow follows."""
    from pipeline.console import console, warn
    from pipeline.engine import devices
    from pipeline.record import prepare
    from pipeline.report import track

    devices.set_up()
    plan, folder = prepare.check(job, overrides, out)
    part, state = PARTS[command]
    if command in ("generate", "train") and command not in plan.stages:
        raise InputError("This job stores no paths to train on. Use `bridges run`.")
    if command != "evaluate":
        prepare.check_room([(plan, folder)])
    elif not (_is_trained(plan, folder) if folder.exists() else len(plan.stages) == 1):
        raise InputError(f"{folder.path} is not trained to its last step. Use `bridges train`.")
    for name, text in plan.read().get("table", {}).items():
        console.print(f"{name:<25} {text}")
    for note in plan.notes:
        warn(note)
    with prepare.opened(plan, folder), track.following(folder.path, plan.job.tracking.uri):
        carry_out(
            plan, folder, engine, _whole(plan) if command == "run" else plan.stages[part], state
        )
    return folder


def carry_out(
    plan: Plan, record: Record, engine: Engine, names: Sequence[str], state: str = "finished"
) -> Any:
    """Runs these stages, keeps the record's state, and gives what the last stage does."""
    from pipeline import stages
    from pipeline.console import redact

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


def _is_trained(plan: Plan, record: Record) -> bool:
    skipped = plan.needless and record.record().get("rounds")
    return (
        bool(skipped or record.has_reached(plan.storage.last_step)) and not record.is_amid_rounds()
    )


def _whole(plan: Plan) -> list[str]:
    return [name for name in plan.stages if name not in plan.needless]
