"""The two halves of a round. Neither keeps any state, so any worker can take any call.

Every round overwrites the same shards. A point begins with the number of its turn, so that one
left over from another turn is never taken for new.
"""

import time
import uuid
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pipeline.plan.rounds import Rounds
from pipeline.record import Record
from pipeline.record.shards import BadShard, Column, Shards
from pipeline.stages.generate import Plan
from pipeline.stages.train.mesh import Devices
from sdes.compiling import light_jit, quick_jit
from sdes.ends import Vector
from sdes.rounds import lessons
from sdes.rounds.refined import FINER
from sdes.score.frame import Frame
from sdes.score.method import Params


class State(NamedTuple):
    params: Params
    optimiser: list[Any]  # Adam's leaves

    @classmethod
    def first(cls, params: Params) -> "State":
        return cls(jax.device_get(params), lessons.fresh(params))


def make_store(plan: Plan, rounds: Rounds, record: Record) -> None:
    values = 1 + sum(a.size for a in jax.tree.leaves(jax.eval_shape(rounds.scorer.blank)))
    column = Column("point step value", (rounds.rows, rounds.steps, values), plan.job.dtype)
    location = record.store_location(plan.job, "lessons")
    store = Shards.create(location, {"kind": "adjoint-bridges lessons"}, {"lessons": column})
    store.grow(rounds.shards)


class Answer(NamedTuple):
    value: Any
    seconds: float  # In the kernel.
    worker: str


class _Worker:
    kernel: Any

    def __init__(self, plan: Plan, record: Record) -> None:
        assert plan.method.rounds
        self._rounds, self._scorer = plan.method.rounds, plan.method.rounds.scorer
        self._store = Shards(record.store_location(plan.job, "lessons"), writable=True)
        self._name = uuid.uuid4().hex

    def _timed(self, *arguments: Any) -> Answer:
        began = time.perf_counter()
        value = jax.block_until_ready(self.kernel(*arguments))
        return Answer(
            seconds=time.perf_counter() - began, value=jax.device_get(value), worker=self._name
        )


class Drawer(_Worker):
    """A worker of the pool. A shard depends on its turn, its index and the parameters alone."""

    def __init__(self, plan: Plan, record: Record) -> None:
        super().__init__(plan, record)
        self.kernel = quick_jit(self._lesson, static_argnums=0)

    def write(self, turn: int, index: int, params: Params, frame: Frame, *shown: Vector) -> Answer:
        """Writes a lesson, and gives the log weights of the bridges that were drawn for it.

        With `shown` paths and aims, the lesson is to imitate those, and nothing is drawn.
        """
        finer = FINER if index >= self._rounds.plain_shards and not shown else 1
        answer = self._timed(finer, turn, index, params, frame, *shown)
        points, log_weights = answer.value
        self._store.put(index, {"lessons": points})
        return answer._replace(value=log_weights)

    def _lesson(
        self, finer: int, turn: Array, index: Array, params: Params, frame: Any, *shown: Array
    ) -> tuple[Array, Array | None]:
        rounds, problem = self._rounds, self._scorer.problem
        times = np.linspace(0, problem.horizon, finer * problem.steps + 1)
        policy = self._scorer.policy(params, frame, jnp.asarray(times))
        key = jax.random.fold_in(jax.random.fold_in(key_for(rounds, 0), turn), index)
        (key, order_key), count = jax.random.split(key), rounds.rows * rounds.steps
        if shown:
            lesson, log_weights = lessons.imitate(policy, key, shown[0], shown[1], count), None
        else:
            lesson, log_weights = lessons.practise(policy, key, rounds.shard_paths // finer, count)
        points = jax.vmap(lambda point: ravel_pytree((turn, point))[0])(lesson)
        points = jnp.nan_to_num(
            points[jax.random.permutation(order_key, count)], posinf=0, neginf=0
        )
        return points.reshape(rounds.rows, rounds.steps, -1), log_weights


class Tutor(_Worker):
    """A worker of the ranks. It only regresses, and reads only its own part of each batch."""

    def __init__(self, plan: Plan, record: Record) -> None:
        super().__init__(plan, record)
        self._devices = Devices()
        self.kernel = light_jit(self._take_steps, out_shardings=self._devices.everywhere)

    def learn(self, turn: int, state: State, rate: float) -> Answer:
        size = self._rounds.rows * self._rounds.shards
        rows, real = self._devices.share(size)
        points = self._store.table("lessons", rows[0], rows[-1] + 1)[rows - rows[0]]
        if np.any(points[:, 0, 0] != turn):
            raise BadShard(f"{self._store.location} holds a lesson of another round.")
        batches = self._devices.place(points[..., 1:].swapaxes(0, 1), None, "data")
        shares = self._devices.place((real / size).astype(points.dtype), "data")
        return self._timed(state, batches, shares, rate)

    def _take_steps(self, state: State, batches: Array, shares: Array, rate: Array) -> State:
        unravel = jax.vmap(ravel_pytree(self._scorer.blank())[1])

        def loss(params: Params, batch: Array) -> Array:
            return shares @ lessons.losses(self._scorer.network(params), unravel(batch))

        return State(*lessons.study(loss, *state, batches, rate))


def key_for(rounds: Rounds, use: int) -> Array:
    """A key for each use: 0 the lessons, 1 the search, 2 the network and 3 the trials."""
    return jax.random.fold_in(jax.random.key(rounds.seed), 2**31 + use)
