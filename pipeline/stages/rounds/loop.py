"""The loop of rounds: the pool draws, the ranks learn, and the driver judges and saves."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.console import Bars
from pipeline.engine import Call, Engine, pause, wait
from pipeline.errors import Paused
from pipeline.plan.kind import Plan
from pipeline.plan.rounds import RoundsConfig
from pipeline.record import Record
from pipeline.stages.progress import Progress
from pipeline.stages.rounds.workers import Sampler, Trainer, key_for, make_store
from sdes.learn.regression import State
from sdes.numerics.arrays import Vector
from sdes.smc.weights import WeightStats

IMITATIONS = 8  # Regressions on other twists' paths, before the first round.


class Loop:
    """The rounds of a bridge, or of a graph's intervals. `name` is that of their checkpoints."""

    def __init__(self, plan: Plan, record: Record, name: str = "rounds") -> None:
        assert plan.rounds
        self._plan = plan
        self._rounds: RoundsConfig = plan.rounds
        self._record = record
        self._checkpoints = record.checkpoints(name)
        self._saves = self._checkpoints.latest() or 0

    def first(self, tables: Any) -> Progress:
        """With a network that changes nothing."""
        state = State.first(self._rounds.learner.init(tables, key_for(self._rounds, 2)))
        return Progress(tables, state, state)

    def save(self, progress: Progress, wait: bool = True) -> None:
        self._saves += 1
        self._checkpoints.save(self._saves, progress.stored())
        if wait:
            self._checkpoints.wait()

    def carry_out(
        self, engine: Engine, first: Progress, shown: Sequence[Vector], bars: Bars
    ) -> Progress:
        """Goes on from the last checkpoint, or else from `first` by imitating the `shown` paths."""
        plan, record = self._plan, self._record
        progress = Progress.read(self._rounds, self._checkpoints) or first
        if len((schedule := progress.schedule(self._rounds)).history) > schedule.last + 1:
            progress = first  # Fewer rounds are now asked for than were made.
            record.log("rounds_again")
        make_store(plan, self._rounds, record, progress.next.params)
        with (
            engine.ranks(Trainer, plan, record) as self._ranks,
            engine.pool(Sampler, plan, record) as self._pool,
        ):
            state = progress.next
            for turn in range(IMITATIONS if shown and progress.history is None else 0):
                self._draw(turn, state, progress.tables, *shown)
                state = self._learn(turn, state, 1.0)
            try:
                return self._go_on(progress._replace(next=state), bars)
            finally:
                self._checkpoints.wait()

    def _go_on(self, progress: Progress, bars: Bars) -> Progress:
        schedule, last_save = progress.schedule(self._rounds), time.monotonic()
        events = [e for e in self._record.history() if e["kind"] in ("round", "rounds_again")]
        logged = events[-1].get("round", -1) if events else -1
        show, (tables, kept, state, _) = bars.add("rounds", schedule.last), progress
        while not schedule.is_over:
            number, began = len(schedule.history), time.perf_counter()
            stats = WeightStats.of(np.concatenate(self._draw(IMITATIONS + number, state, tables)))
            if sound := schedule.judge(stats):
                kept = state
            learns = sound and not schedule.is_over
            state = self._learn(IMITATIONS + number, kept, schedule.rate) if learns else kept
            progress = Progress(tables, kept, state, np.array(schedule.history))
            if number > logged:
                measures = {"ess": stats.ess, "log_density": stats.log_density} if stats.ess else {}
                times = {"seconds": time.perf_counter() - began, **self._spent}
                self._record.log("round", round=number, kept=sound, **times, **measures)
            show(number, f"ess {stats.ess:.2f}", schedule.last)
            due = time.monotonic() - last_save >= self._plan.job.train.checkpoint_seconds
            if due or schedule.is_over or pause.is_set():
                self.save(progress, wait=False)
                last_save = time.monotonic()
            if pause.is_set():
                raise Paused
        return progress

    def _draw(self, turn: int, state: State, tables: Any, *shown: Vector) -> list[Vector]:
        """The log weights of the bridges on the job's grid."""
        calls = [
            self._pool(Sampler.write, turn, index, state.params, tables, *shown)
            for index in range(self._rounds.shards)
        ]
        answers, busy = [wait(call) for call in calls], defaultdict[str, float](float)
        for answer in answers:
            busy[answer.worker] += answer.seconds
        self._spent = {"drawing": max(busy.values()), "training": 0.0}
        return [answer.value for answer in answers[: self._rounds.plain_shards]]

    def _learn(self, turn: int, state: State, share: float) -> State:
        answer = self._ranks(
            Trainer.learn, turn, state, share * self._rounds.learning_rate
        ).result()
        self._spent["training"] = answer.seconds
        return answer.value

    _ranks: Call
    _pool: Call
