"""The loop of rounds: the pool draws, the ranks learn, and the driver judges and saves."""

import time
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from pipeline.console import Bars
from pipeline.engine import Call, Engine, pause, wait
from pipeline.errors import Paused
from pipeline.plan.rounds import Rounds
from pipeline.record import Record
from pipeline.stages.generate import Plan
from pipeline.stages.rounds.workers import Drawer, State, Tutor, make_store
from sdes.ends import Vector
from sdes.rounds.course import Course, Seen

IMITATIONS = 8  # Lessons on other samplers' paths, before the first round.


class Progress(NamedTuple):
    """A checkpoint of the rounds."""

    frame: Any
    kept: State  # The last parameters whose bridges were seen, and were no worse.
    next: State  # Those that draw the next round.
    seen: Vector | None = None  # A row for each round so far.

    @classmethod
    def read(cls, rounds: Rounds, record: Record) -> "Progress | None":
        checkpoints = record.checkpoints("rounds")
        if (step := checkpoints.latest()) is None:
            return None
        found = checkpoints.read(step)
        kept, following = (
            State(found[name]["params"], jax.tree.leaves(found[name]["optimiser"]))
            for name in ("kept", "next")
        )
        return cls(rounds.scorer.frame_type(**found["frame"]), kept, following, found.get("seen"))

    def course(self, rounds: Rounds) -> Course:
        course = Course(rounds.count or rounds.budget, rounds.count is None)
        for row in [] if self.seen is None else self.seen:
            course.judge(Seen(*row))
        return course


class Teaching:
    def __init__(self, plan: Plan, rounds: Rounds, record: Record) -> None:
        self._plan, self._rounds, self._record = plan, rounds, record
        self._checkpoints = record.checkpoints("rounds")
        self._saves = self._checkpoints.latest() or 0

    def save(self, progress: Progress, wait: bool = True) -> None:
        self._saves += 1
        self._checkpoints.save(self._saves, progress)
        if wait:
            self._checkpoints.wait()

    def carry_out(self, engine: Engine, first: Progress, shown: tuple[Vector, ...]) -> Progress:
        """Goes on from the last checkpoint, or else from `first` by imitating the `shown` paths."""
        plan, record = self._plan, self._record
        progress = Progress.read(self._rounds, record) or first
        if len((course := progress.course(self._rounds)).seen) > course.last + 1:
            progress = first  # Fewer rounds are now asked for than were made.
            record.log("rounds_again")
        make_store(plan, self._rounds, record)
        with (
            Bars() as bars,
            engine.ranks(Tutor, plan, record) as self._ranks,
            engine.pool(Drawer, plan, record) as self._pool,
        ):
            state = progress.next
            for turn in range(IMITATIONS if shown and progress.seen is None else 0):
                self._draw(turn, state, progress.frame, *shown)
                state = self._learn(turn, state, 1.0)
            try:
                return self._go_on(progress._replace(next=state), bars)
            finally:
                self._checkpoints.wait()

    def _go_on(self, progress: Progress, bars: Bars) -> Progress:
        course, last_save = progress.course(self._rounds), time.monotonic()
        events = [e for e in self._record.history() if e["kind"] in ("round", "rounds_again")]
        logged = events[-1].get("round", -1) if events else -1
        show, (frame, kept, state, _) = bars.add("rounds", course.last), progress
        while not course.is_over:
            number, began = len(course.seen), time.perf_counter()
            seen = Seen.of(np.concatenate(self._draw(IMITATIONS + number, state, frame)))
            if sound := course.judge(seen):
                kept = state
            learns = sound and not course.is_over
            state = self._learn(IMITATIONS + number, kept, course.rate) if learns else kept
            progress = Progress(frame, kept, state, np.array(course.seen))
            if number > logged:
                measures = {"ess": seen.ess, "log_density": seen.log_density} if seen.ess else {}
                times = {"seconds": time.perf_counter() - began, **self._spent}
                self._record.log("round", round=number, kept=sound, **times, **measures)
            show(number, f"ess {seen.ess:.2f}", course.last)
            due = time.monotonic() - last_save >= self._plan.job.train.checkpoint_seconds
            if due or course.is_over or pause.is_set():
                self.save(progress, wait=False)
                last_save = time.monotonic()
            if pause.is_set():
                raise Paused
        return progress

    def _draw(self, turn: int, state: State, frame: Any, *shown: Vector) -> list[Vector]:
        """The log weights of the bridges on the job's grid."""
        calls = [
            self._pool(Drawer.write, turn, index, state.params, frame, *shown)
            for index in range(self._rounds.shards)
        ]
        answers, busy = [wait(call) for call in calls], defaultdict[str, float](float)
        for answer in answers:
            busy[answer.worker] += answer.seconds
        self._spent = {"drawing": max(busy.values()), "training": 0.0}
        return [answer.value for answer in answers[: self._rounds.plain_shards]]

    def _learn(self, turn: int, state: State, share: float) -> State:
        answer = self._ranks(Tutor.learn, turn, state, share * self._rounds.learning_rate).result()
        self._spent["training"] = answer.seconds
        return answer.value

    _ranks: Call
    _pool: Call
