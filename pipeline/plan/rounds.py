"""The rounds of a job: whether it can have any, and their budget.

The defaults are not written into the job, so that it stays the job of a run made without rounds.
Those that shape the network are therefore part of the run folder's format.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from pipeline.errors import InputError
from pipeline.plan.schema import Job
from sdes.problem import Problem
from sdes.twist.blur import weighable

if TYPE_CHECKING:
    from sdes.rounds.refined import Refined

MAX_DIM = 256  # A twist is a d × d matrix for each step, and its filter takes d³ a step.
MAX_VALUES = 2**27  # In the paths of one shard, which are differentiated.


@dataclass(frozen=True, kw_only=True)
class Rounds:
    problem: Problem  # With an end that bridges can be weighed by.
    seed: int
    count: int | None = None  # None for as many as are needed, up to `budget`.
    budget: int = 120
    paths: int
    shard_paths: int
    steps: int = 24
    points: int  # In a batch, from each path.
    fine: bool
    learning_rate: float = 5e-3
    width: int = 32
    depth: int = 3

    @classmethod
    def of(cls, job: Job, problem: Problem) -> Self | None:
        given = job.rounds.model_dump(exclude_none=True) if job.rounds else {}
        target = weighable(problem) if problem.sde.dim <= MAX_DIM else None
        if target is None:
            return None
        keys = cls.defaults(problem) | given
        most = max(MAX_VALUES // (job.steps * problem.sde.dim), 16)
        if given.get("shard_paths", 0) > most:
            raise InputError(f"rounds.shard_paths: must be at most {most:,} for paths this long.")
        keys["shard_paths"] = min(keys["shard_paths"], keys["paths"], most)
        return cls(problem=target, seed=job.train.seed or 0, **keys)

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        """In many dimensions each point of a path teaches the network once for each coordinate."""
        few = problem.sde.dim <= 8
        paths = 256 if few else 64
        return {"paths": paths, "shard_paths": paths // 2, "points": 2, "fine": few}

    @property
    def plain_shards(self) -> int:
        return -(-self.paths // self.shard_paths)

    @property
    def shards(self) -> int:
        """After those on the job's grid come half as many on a finer one, where that is cheap."""
        return self.plain_shards + self.fine * -(-self.plain_shards // 2)

    @property
    def rows(self) -> int:
        """The points that one shard gives to each batch."""
        return self.points * self.shard_paths

    @cached_property
    def scorer(self) -> "Refined":
        from sdes.rounds.refined import Refined

        return Refined(self.problem, self.width, self.depth)
