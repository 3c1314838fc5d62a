"""Which shards and points training uses, as pure functions of the job's seed and the step."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.plan.learner import Learner

HOLD_OUT_EVERY = 8
WARM_UP_PATHS = 8192
MAX_HELD_OUT = 8

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Schedule:
    """Each dispatch of several steps reads one shard, in order, so the first come first."""

    method: Learner

    @property
    def per_dispatch(self) -> int:
        return self.method.train.steps_per_dispatch

    @property
    def rows(self) -> int:
        """The points in a batch."""
        return self.method.train.batch * (
            self.method.problem.steps if self.method.whole_paths else 1
        )

    @property
    def held_out(self) -> range:
        """Shards that no step trains on."""
        return range(0, 0 if self.method.whole_paths else self.method.data.shards, HOLD_OUT_EVERY)

    @property
    def warm_up(self) -> range:
        """The shards that the closed-form start is fitted to."""
        count = max(HOLD_OUT_EVERY, math.ceil(WARM_UP_PATHS / self.method.data.shard_paths))
        return range(0 if self.method.whole_paths else min(count, self.method.data.shards))

    def shard(self, step: int) -> int:
        turn = step // self.per_dispatch % (self.method.data.shards - len(self.held_out))
        return turn if self.method.whole_paths else turn + turn // (HOLD_OUT_EVERY - 1) + 1

    def next_step(self, step: int) -> int:
        """Where the dispatch that starts at `step` ends."""
        return min((step // self.per_dispatch + 1) * self.per_dispatch, self.method.train.steps)

    def points(self, step: int) -> tuple[Indices, Indices]:
        """The path and time of each point of the dispatch that holds `step`: (steps, rows) each.

        Paths rise with the row, so the rows of one process lie in one stretch of the shard.
        """
        paths, times = self.method.data.shard_paths, self.method.problem.steps
        turn, row = np.indices((self.per_dispatch, self.rows))
        if self.method.whole_paths:
            return row // times * self.per_dispatch + turn, row % times
        random = np.random.default_rng([self.method.train.seed, step // self.per_dispatch])
        path = (row * paths + random.integers(paths, size=row.shape)) // self.rows
        return path, random.integers(times, size=row.shape)
