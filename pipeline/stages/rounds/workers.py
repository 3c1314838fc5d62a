"""The two halves of a round. Neither keeps any state, so any worker can take any call.

Every round overwrites the same shards. A point begins with the number of its turn, so that one
left over from another turn is never taken for new.
"""

import time
import uuid
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from pipeline.plan.kind import Plan
from pipeline.plan.rounds import RoundsConfig
from pipeline.record import Record
from pipeline.record.shards import BadShard, Column, Shards
from pipeline.stages.train.mesh import Devices
from sdes.adjoint.method import Params
from sdes.learn.regression import State, losses, regress
from sdes.numerics.compiling import light_jit, quick_jit

STORE = "lessons"  # The name of the targets' store, and of its array.


def make_store(plan: Plan, rounds: RoundsConfig, record: Record, params: Params) -> None:
    point = jax.eval_shape(lambda params: ravel_pytree(rounds.learner.blank(params))[0], params)
    column = Column("point step value", (rounds.rows, rounds.steps, 1 + point.size), point.dtype)
    location = record.store_location(plan.job, STORE)
    Shards.create(location, {"kind": "adjoint-bridges lessons"}, {STORE: column}).grow(
        rounds.shards
    )


class Answer(NamedTuple):
    value: Any
    seconds: float  # In the kernel.
    worker: str


class _Worker:
    kernel: Any

    def __init__(self, plan: Plan, record: Record) -> None:
        assert plan.rounds
        self._rounds = plan.rounds
        self._learner = plan.rounds.learner
        self._store = Shards(record.store_location(plan.job, STORE), writable=True)
        self._name = uuid.uuid4().hex

    def _timed(self, *arguments: Any) -> Answer:
        began = time.perf_counter()
        value = jax.block_until_ready(self.kernel(*arguments))
        return Answer(
            seconds=time.perf_counter() - began, value=jax.device_get(value), worker=self._name
        )


class Sampler(_Worker):
    """A worker of the pool. A shard depends on its turn, its index and the parameters alone."""

    def __init__(self, plan: Plan, record: Record) -> None:
        super().__init__(plan, record)
        self.kernel = quick_jit(
            self._targets, static_argnums=() if self._learner.traces_fineness else 0
        )

    def write(self, turn: int, index: int, params: Params, tables: Any, *shown: Any) -> Answer:
        """Writes targets, and gives the log weights of the bridges that were drawn for them.

        With `shown` paths and aims, the targets are to imitate those, and nothing is drawn.
        """
        fineness = float(1 if shown else self._rounds.fineness(turn, index))
        answer = self._timed(fineness, turn, index, params, tables, *shown)
        points, log_weights = answer.value
        self._store.put(index, {STORE: points})
        return answer._replace(value=log_weights)

    def _targets(
        self, fineness: float, turn: Array, index: Array, params: Params, tables: Any, *shown: Array
    ) -> tuple[Array, Array | None]:
        rounds, learner, log_weights = self._rounds, self._learner, None
        key = jax.random.fold_in(jax.random.fold_in(key_for(rounds, 0), turn), index)
        (key, order_key), count = jax.random.split(key), rounds.rows * rounds.steps
        if shown:
            targets = learner.imitation(params, tables, key, shown, count)
        else:
            sizes = rounds.shard_paths, count
            targets, log_weights = learner.targets(params, tables, fineness, key, *sizes)
        points = jax.vmap(lambda point: ravel_pytree((turn, point))[0])(targets)
        points = points[jax.random.permutation(order_key, count)].astype(targets.features[0].dtype)
        points = jnp.nan_to_num(points, posinf=0, neginf=0)
        return points.reshape(rounds.rows, rounds.steps, -1), log_weights


class Trainer(_Worker):
    """A worker of the ranks. It only regresses, and reads only its own part of each batch."""

    def __init__(self, plan: Plan, record: Record) -> None:
        super().__init__(plan, record)
        self._devices = Devices()
        self.kernel = light_jit(self._take_steps, out_shardings=self._devices.everywhere)

    def learn(self, turn: int, state: State, rate: float) -> Answer:
        size = self._rounds.rows * self._rounds.shards
        rows, real = self._devices.share(size)
        points = self._store.table(STORE, rows[0], rows[-1] + 1)[rows - rows[0]]
        if (points[:, 0, 0] != turn).any():
            raise BadShard(f"{self._store.location} holds targets of another round.")
        batches = self._devices.place(points[..., 1:].swapaxes(0, 1), None, "data")
        shares = self._devices.place((real / size).astype(points.dtype), "data")
        return self._timed(state, batches, shares, rate)

    def _take_steps(self, state: State, batches: Array, shares: Array, rate: Array) -> State:
        unravel = jax.vmap(ravel_pytree(self._learner.blank(state.params))[1])

        def loss(params: Params, batch: Array) -> Array:
            return shares @ losses(self._learner.network(params), unravel(batch))

        return regress(loss, state, batches, rate)


def key_for(rounds: RoundsConfig, use: int) -> Array:
    """A key for each use: 0 the targets, 1 the search, 2 the network and 3 the trials."""
    return jax.random.fold_in(jax.random.key(rounds.seed), 2**31 + use)
