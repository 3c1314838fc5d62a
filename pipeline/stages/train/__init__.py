"""Training: the driver tells the ranks what to do, on each shard as soon as it is sound."""

import time
from collections import deque
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from pipeline import stages
from pipeline.console import Bars
from pipeline.engine import Call, Engine, pause, wait
from pipeline.errors import Paused
from pipeline.record import Record
from pipeline.stages import generate, trials
from pipeline.stages.generate import Plan, WaitFor
from pipeline.stages.train.schedule import Schedule
from pipeline.stages.train.trainer import Trainer

IN_FLIGHT = 2  # Dispatches asked for ahead, so that the devices never wait for the driver.


def run(plan: Plan, record: Record, engine: Engine) -> None:
    """Trains from the last checkpoint to the last step, and generates meanwhile."""

    def attempt() -> None:
        with (
            Bars() as bars,
            engine.ranks(Trainer, plan, record) as call,
            trials.cut_short(plan, record),
            ThreadPoolExecutor(1) as beside,
            generate.underway(plan, record, engine, bars) as wait_for,
        ):
            if record.saved_step() != plan.storage.last_step:
                _train(plan, record, call, wait_for, bars, beside)

    if record.has_reached(plan.storage.last_step):
        return generate.run(plan, record, engine)
    with stages.timed(record):
        stages.persist(record, attempt)


def _train(
    plan: Plan, record: Record, call: Call, wait_for: WaitFor, bars: Bars, beside: Executor
) -> None:
    schedule, train, saved = Schedule(plan.method), plan.method.train, record.saved_step()
    logged = max((event["step"] for event in record.history("train")), default=0)
    show, pending = bars.add("training", train.steps), deque[Future[Any]]()

    def collect(leaving: int) -> None:
        while len(pending) > leaving:
            if event := pending.popleft().result():
                show(event["step"], f"loss {event['loss']:.4g}")
                if event["step"] > logged:
                    record.log("train", **event)

    wait_for([0, *schedule.warm_up])
    trial = beside.submit(trials.check_start, plan, record, *call(Trainer.begin, saved).result())
    asked, last_save = saved or 0, time.monotonic()
    try:
        while asked < train.steps:
            wait_for([schedule.shard(asked)])
            if schedule.next_step(asked) == train.steps:  # The last checkpoint needs these.
                wait_for(schedule.held_out)
                wait(trial)
            if trial.done() and trial.exception():
                collect(0)
                trial.result()
            if pause.is_set():
                raise Paused
            if time.monotonic() - last_save >= train.checkpoint_seconds:
                pending.append(call(Trainer.save))
                last_save = time.monotonic()
            pending.append(call(Trainer.advance))
            asked = schedule.next_step(asked)
            collect(IN_FLIGHT - 1)
    except Paused:
        collect(0)
        call(Trainer.save, True).result()
        raise
    collect(0)
    call(Trainer.save, True).result()
