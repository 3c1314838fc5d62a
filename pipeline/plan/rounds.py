"""The rounds of a job: whether it can have any, and their budget.

The defaults are not written into the job, so that it stays the job of a run made without rounds.
Those that shape the network are therefore part of the run folder's format.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pipeline.errors import InputError
from pipeline.plan.schema import Job
from sdes.bridges.sample import Draw
from sdes.flow import ShapeSDE
from sdes.problem import Problem
from sdes.twist.blur import weighable

if TYPE_CHECKING:
    from sdes.rounds.refined import Refined

MAX_DIM = 256  # A twist is a d × d matrix for each step, and its filter takes d³ a step.
HOPELESS = 8.0  # Log weights whose quartiles are further apart leave training no chance.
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
    good: float = 0.93  # The ess of the twist's bridges that needs no rounds.

    @classmethod
    def of(cls, job: Job, problem: Problem) -> Self | None:
        given = job.rounds.model_dump(exclude_none=True) if job.rounds else {}
        if (target := cls.target(problem)) is None:
            return None
        keys = cls.defaults(problem) | given
        most = max(MAX_VALUES // (job.steps * problem.sde.dim), 16)
        if given.get("shard_paths", 0) > most:
            raise InputError(f"rounds.shard_paths: must be at most {most:,} for paths this long.")
        keys["shard_paths"] = min(keys["shard_paths"], keys["paths"], most)
        return cls(problem=target, seed=job.train.seed or 0, **keys)

    @classmethod
    def target(cls, problem: Problem) -> Problem | None:
        return weighable(problem) if problem.sde.dim <= MAX_DIM else None

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        """In many dimensions each point of a path teaches the network once for each coordinate."""
        few = problem.sde.dim <= 8
        paths = 256 if few else 64
        return {"paths": paths, "shard_paths": paths // 2, "points": 2, "fine": few}

    @property
    def plain_shards(self) -> int:
        return -(-self.paths // self.shard_paths)

    def are_needed(self, twist: Draw) -> bool:
        """Whether to make any, by the trial bridges of the only twist, if the job does not say."""
        return twist.ess < self.good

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


@dataclass(frozen=True, kw_only=True)
class FlowRounds(Rounds):
    """For a flow of shapes. A path is dear, but each of its steps teaches at every landmark."""

    depth: int = 2
    fine: bool = False
    good: float = 0.5  # Above this, minutes of rounds could not even halve a draw's cost.

    @classmethod
    def target(cls, problem: Problem) -> Problem:
        return problem

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        """A few minutes' worth. Past 200 landmarks that is too few rounds to learn anything."""
        assert isinstance(problem.sde, ShapeSDE)
        if (points := len(problem.sde.base)) <= 40:
            return {"budget": 30, "paths": 64, "shard_paths": 32, "points": 1}
        budget = min(round(12 * (100 / points) ** 2), 30) * (points <= 200)
        return {"budget": budget, "paths": 32, "shard_paths": 16, "points": 1}

    def are_needed(self, twist: Draw) -> bool:
        """No network brings a dense outline to an exact end that the twist is far from."""
        low, high = np.quantile(twist.log_weights, [0.25, 0.75], method="higher")
        hopeless = self.problem.end.is_point and (low == -np.inf or high - low > HOPELESS)
        return self.budget > 0 and super().are_needed(twist) and not hopeless

    @cached_property
    def scorer(self) -> "Refined":
        from sdes.rounds.flows import FlowRefined

        return FlowRefined(self.problem, self.width, self.depth)
