"""One process of the trainer: data-parallel over a mesh of all devices of all processes."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from pipeline.errors import RunError
from pipeline.record import Record
from pipeline.record.store import Store
from pipeline.stages.generate import Plan
from pipeline.stages.train.feed import Feed
from pipeline.stages.train.mesh import Devices
from pipeline.stages.train.schedule import MAX_HELD_OUT, Schedule
from sdes.adjoint.method import Batch, Clouds, Params, Trusted
from sdes.numerics.compiling import light_jit, once_jit


class State(NamedTuple):
    params: Params
    average: Params
    optimiser: Any


class Trainer:
    """A worker of the ranks. The driver makes the same calls, in the same order, on each."""

    def __init__(self, plan: Plan, record: Record) -> None:
        self._location, self._checkpoints = record.store_location(plan.job), record.checkpoints()
        self._schedule, self._method = Schedule(plan.method), plan.method.scorer
        self._steps, self._seed = plan.method.train.steps, plan.method.train.seed
        self._optimiser = self._method.optimiser(plan.method.train.learning_rate, self._steps)
        self._devices = Devices()
        self._dispatch = light_jit(self._take_steps, out_shardings=self._devices.everywhere)

    def begin(self, saved: int | None) -> tuple[Params, Trusted]:
        """Goes on from the checkpoint of step `saved`, or fits the start and saves it as step 0."""
        store = Store(self._location)
        self._feed = Feed(store, self._schedule, self._devices)
        if saved is None:
            first, held = self._schedule.warm_up, self._schedule.held_out
            training, held_out = (
                [i for i in first if i not in held],
                [i for i in first if i in held],
            )
            frame = self._method.prepare(
                self._clouds(training), self._clouds(held_out), store.plan().tilt
            )
            params = self._method.init(jax.random.fold_in(jax.random.key(self._seed), 0))
            state = State(params, params, once_jit(self._optimiser.init)(params))
        else:
            found = self._checkpoints.read(saved)
            form = jax.tree.structure(jax.eval_shape(self._optimiser.init, found["params"]))
            optimiser = jax.tree.unflatten(form, jax.tree.leaves(found["optimiser"]))
            state = State(found["params"], found["average"], optimiser)
            frame = self._method.frame_type(**found.get("frame", {})).replace(trust=None)
        self._step: int = saved or 0
        self._state: State = self._devices.replicated(state)
        self._frame: Trusted = self._devices.replicated(frame)
        if saved is None:
            self.save()
        return jax.device_get((self._state.params, self._frame))

    def advance(self) -> dict[str, Any]:
        """Takes the steps of one dispatch. If they fail, the state stays as it was."""
        began, first = time.perf_counter(), self._step
        last = self._schedule.next_step(first)
        state, loss = self._dispatch(
            self._state, self._frame, self._feed.batches(first), self._seed, first, last
        )
        if not np.isfinite(loss):
            self._checkpoints.wait()
            raise RunError(
                f"The loss is not finite between steps {first} and {last}. The last good "
                "checkpoint is kept. Try a lower train.learning_rate in a new --out."
            )
        self._state, self._step = state, last
        points, seconds = (last - first) * self._schedule.rows, time.perf_counter() - began
        return {"step": last, "loss": float(loss), "points": points, "seconds": seconds}

    def save(self, wait: bool = False) -> None:
        """Saves in the background. The last step's checkpoint holds the finished frame."""
        state = self._state
        if self._step == self._steps and self._frame.trust is None:
            held_out = self._clouds(list(self._schedule.held_out[:MAX_HELD_OUT]))
            params, frame = jax.device_get((state.average, self._frame))
            self._frame = self._devices.replicated(self._method.finish(params, frame, held_out))
        tree = state._replace(optimiser=jax.tree.leaves(state.optimiser))._asdict()
        self._checkpoints.save(self._step, tree | {"frame": self._frame})
        if wait:
            self._checkpoints.wait()

    def _take_steps(
        self, state: State, frame: Trusted, batches: Batch, seed: Array, first: Array, last: Array
    ) -> tuple[State, Array]:
        def step(k: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (params, average, optimiser), total = carry
            batch = jax.tree.map(lambda a: a[k % self._schedule.per_dispatch], batches)
            batch = batch._replace(step=k)
            key = jax.random.fold_in(jax.random.key(seed), k + 1)
            loss, gradient = jax.value_and_grad(self._method.loss)(params, frame, batch, key)
            update, optimiser = self._optimiser.update(gradient, optimiser, params)
            params = optax.apply_updates(params, update)
            # The average leans on roughly the last eighth of the steps so far.
            rate = 8 / (k + 8.0) if self._method.averages else 1.0
            average = optax.incremental_update(params, average, rate)
            return State(params, average, optimiser), total + loss

        state, total = jax.lax.fori_loop(first, last, step, (state, jnp.zeros(())))
        sound = jnp.isfinite(optax.tree.norm(state.params))
        return state, jnp.where(sound, total / (last - first), jnp.nan)

    def _clouds(self, shards: list[int]) -> Clouds:
        return lambda: map(self._feed.cloud, shards)
