"""The rounds of a job: whether it can have any, and their budget.

The defaults are not written into the job, so that it stays the job of a run made without rounds.
Those that shape the network are therefore part of the run folder's format.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pipeline.errors import InputError
from pipeline.plan.schema import Job
from sdes.model.dynamics import Exponential, dynamics_of
from sdes.model.ends import Observed, Point
from sdes.model.flow import ShapeSDE
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.model.problem import Problem
from sdes.smc.draws import Draw
from sdes.twist.diagonal import is_diagonal
from sdes.twist.features import TOGETHER
from sdes.twist.jitter import weighable
from sdes.twist.scales import Slow

if TYPE_CHECKING:
    from sdes.learn.bridge import LearnedBridge
    from sdes.learn.learner import Learner

MAX_DIM = 256  # A twist is a d × d matrix for each step, and its filter takes d³ a step.
HOPELESS = 8.0  # Log weights whose quartiles are further apart leave training no chance.
MAX_VALUES = 2**27  # In the paths of one shard, which are differentiated.
MAX_MESSAGES = 2**28  # Steps × sensors × dimensions.


@dataclass(frozen=True, kw_only=True)
class RoundsConfig(ABC):
    seed: int
    dim: int
    count: int | None = None  # None for as many as are needed, up to `budget`.
    budget: int = 120
    paths: int
    shard_paths: int
    steps: int = 24
    points: int = 2  # In a batch, from each path.
    other_grids: tuple[float, ...] = ()  # How fine they are, against the main one.
    learning_rate: float = 5e-3
    width: int = 32
    depth: int = 3

    @property
    @abstractmethod
    def learner(self) -> "Learner":
        """Its mathematics. Importing that only here spares job checks Flax."""

    @property
    def plain_shards(self) -> int:
        return -(-self.paths // self.shard_paths)

    @property
    def shards(self) -> int:
        """After those on the main grid come half as many on the others."""
        return self.plain_shards + bool(self.other_grids) * -(-self.plain_shards // 2)

    @property
    def rows(self) -> int:
        """The points that one shard gives to each batch."""
        return self.points * self.shard_paths

    @property
    def bytes(self) -> int:
        """About the size of a round's targets: five features and up to six answers a coordinate."""
        point = 4 + self.dim * (7 if self.dim <= TOGETHER else 11)
        return 4 * point * self.rows * self.steps * self.shards

    def fineness(self, turn: int, shard: int) -> float:
        if shard < self.plain_shards:
            return 1
        return self.other_grids[(turn + shard) % len(self.other_grids)]


def _sizes(dim: int) -> dict[str, Any]:
    """In many dimensions each point of a path teaches the network once for each coordinate."""
    paths = 256 if dim <= TOGETHER else 64
    return {"paths": paths, "shard_paths": paths // 2}


def _keys(job: Job, defaults: dict[str, Any], path_values: int) -> dict[str, Any]:
    given = job.rounds.model_dump(exclude_none=True) if job.rounds else {}
    keys, most = defaults | given, max(MAX_VALUES // path_values, 16)
    if given.get("shard_paths", 0) > most:
        raise InputError(f"rounds.shard_paths: must be at most {most:,} for paths this long.")
    return keys | {"shard_paths": min(keys["shard_paths"], keys["paths"], most)}


@dataclass(frozen=True, kw_only=True)
class GraphRounds(RoundsConfig):
    """For a series or a tree, whose likelihood needs the network on two coarser grids too."""

    build: Callable[[Any], Model]
    graph: Graph
    other_grids: tuple[float, ...] = (1 / 2, 1 / 4, 1 / 2)

    @classmethod
    def of(
        cls, job: Job, build: Callable[[Any], Model], graph: Graph, dim: int, steps: int
    ) -> Self:
        return cls(
            build=build, graph=graph, dim=dim, seed=job.seed, **_keys(job, _sizes(dim), steps * dim)
        )

    @cached_property
    def learner(self) -> "Learner":
        from sdes.learn.intervals import LearnedIntervals

        return LearnedIntervals(self.build, self.graph, self.width, self.depth)


@dataclass(frozen=True, kw_only=True)
class BridgeRounds(RoundsConfig):
    problem: Problem  # With an end that bridges can be weighed by.
    good: ClassVar[float] = 0.93  # The ess of the twist's bridges that needs no rounds.

    @classmethod
    def of(cls, job: Job, problem: Problem) -> Self | None:
        if (target := cls.target(problem)) is None:
            return None
        keys = _keys(job, cls.defaults(problem), job.steps * problem.sde.dim)
        return cls(problem=target, dim=problem.sde.dim, seed=job.train.seed or 0, **keys)

    @classmethod
    def target(cls, problem: Problem) -> Problem | None:
        return weighable(problem) if problem.sde.dim <= MAX_DIM else None

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        """Where it is cheap, the network also learns the finer grid on which scores are read."""
        return _sizes(dim := problem.sde.dim) | {"other_grids": (4,) * (dim <= TOGETHER)}

    def are_needed(self, twist: Draw) -> bool:
        """Whether to make any, by the trial bridges of the only twist, if the job does not say."""
        return twist.ess < self.good

    @cached_property
    def learner(self) -> "LearnedBridge":
        from sdes.learn.bridge import LearnedBridge

        return LearnedBridge(self.problem, self.width, self.depth)


@dataclass(frozen=True, kw_only=True)
class FlowRounds(BridgeRounds):
    """For a flow of shapes. A path is dear, but each of its steps teaches at every landmark."""

    depth: int = 2
    good: ClassVar[float] = 0.5  # Above this, minutes of rounds could not even halve a draw's cost.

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
    def learner(self) -> "LearnedBridge":
        from sdes.learn.flows import LearnedFlow

        return LearnedFlow(self.problem, self.width, self.depth)


@dataclass(frozen=True, kw_only=True)
class ModalRounds(BridgeRounds):
    """For a field, or an SDE past `MAX_DIM`. Only the slow modes of a field have a network."""

    slow: Slow | None = None

    @classmethod
    def of(cls, job: Job, problem: Problem) -> Self | None:
        law, dynamics, slow = problem.end.law, dynamics_of(problem.sde), None
        if isinstance(law, Observed):
            if not _is_sensed(problem, law):
                return None
        elif not isinstance(law, Point) or problem.is_degenerate:
            return None
        elif isinstance(dynamics, Exponential):
            if not dynamics.is_even:
                return None
            if dynamics.equation.drift:
                slow = Slow.of(dynamics, np.linspace(problem.start, law.value, 5), problem.horizon)
        elif not is_diagonal(problem):
            return None
        dim = len(slow.index) if slow else 1
        keys = _keys(job, _sizes(dim) | ({} if slow else {"budget": 0}), job.steps * dim)
        if keys.get("count") and not slow:
            raise InputError("rounds.count: in so many dimensions, this end has the twist alone.")
        return cls(problem=problem, dim=dim, seed=job.train.seed or 0, slow=slow, **keys)

    def are_needed(self, twist: Draw) -> bool:
        return self.slow is not None and super().are_needed(twist)

    @cached_property
    def learner(self) -> "LearnedBridge":
        from sdes.learn import fields, modal

        if self.slow:
            return fields.LearnedField(self.problem, self.slow, self.width, self.depth)
        kind = modal.Unlearned if self.problem.end.is_point else modal.Sensed
        return kind(self.problem, self.width, self.depth)


def _is_sensed(problem: Problem, law: Observed) -> bool:
    """Whether the noise is Gaussian, and the messages of a grid twice as fine fit in memory."""
    tables = 1 if dynamics_of(problem.sde).is_exact else 2 * problem.steps
    return law.observation.is_gaussian and tables * law.observation.matrix.size <= MAX_MESSAGES
