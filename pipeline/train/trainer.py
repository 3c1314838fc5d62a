"""One process of the trainer: data-parallel over a mesh of all devices of all processes."""

import os
import socket
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ray
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pipeline import worker
from pipeline.errors import RunError
from pipeline.job.method import build_trained
from pipeline.job.problem import build_problem
from pipeline.job.schema import settled
from pipeline.store import Store
from pipeline.train import checkpoints
from pipeline.train.feed import Feed
from pipeline.train.schedule import MAX_HELD_OUT, Schedule
from sdes.score.method import Batch, Clouds, Frame, Params


class State(NamedTuple):
    params: Params
    average: Params
    optimiser: Any


class Trainer:
    """An actor. The driver makes the same calls, in the same order, on every process."""

    def address(self) -> str:
        """A free port on this node, for JAX's coordinator."""
        host = ray.util.get_node_ip_address()
        with socket.create_server((host, 0)) as probe:
            return f"{host}:{probe.getsockname()[1]}"

    def enter(
        self, path: Path, gpu: bool, rank: int = 0, size: int = 1, coordinator: str | None = None
    ) -> dict[str, Any]:
        self._folder, job = worker.enter(path, gpu)
        if job.resources.devices:
            jax.config.update("jax_num_cpu_devices", job.resources.devices)
        if size > 1:
            os.environ["JAX_COORDINATOR_BIND_ADDRESS"] = settled(coordinator)
            jax.distributed.initialize(
                coordinator, size, rank, cluster_detection_method="deactivate"
            )
        if jax.process_count() != size:
            raise RunError(f"JAX joined {jax.process_count()} training processes, not {size}.")
        self._job, self._schedule = job, Schedule(job)
        self._method = build_trained(job, build_problem(job))
        self._steps = settled(job.train.steps)
        self._optimiser = self._method.optimiser(settled(job.train.learning_rate), self._steps)
        self._seed = settled(job.train.seed)
        self._mesh = Mesh(sorted(jax.devices(), key=lambda d: d.process_index), ("data",))
        self._everywhere = NamedSharding(self._mesh, PartitionSpec())
        self._dispatch = jax.jit(self._take_steps, out_shardings=self._everywhere)
        self._writer = checkpoints.Writer(self._folder.checkpoints)
        return {"rank": rank, "devices": self._mesh.size, **worker.whereabouts()}

    def begin(self, saved: int | None) -> None:
        """Goes on from the checkpoint of step `saved`, or fits the start and saves it as step 0."""
        store = Store(self._folder.store_location(self._job))
        self._feed = Feed(store, self._schedule, self._mesh)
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
            state = State(params, params, jax.jit(self._optimiser.init)(params))
        else:
            found = checkpoints.read(self._folder.checkpoints, saved)
            form = jax.tree.structure(jax.eval_shape(self._optimiser.init, found.params))
            state = State(found.params, found.average, jax.tree.unflatten(form, found.optimiser))
            frame = {name: table for name, table in found.frame.items() if name != "trust"}
        self._step: int = saved or 0
        self._state: State = self._replicated(state)
        self._frame: Frame = self._replicated(frame)
        if saved is None:
            self.save()

    def advance(self) -> dict[str, Any]:
        """Takes the steps of one dispatch. If they fail, the state stays as it was."""
        began, first = time.perf_counter(), self._step
        last = self._schedule.next_step(first)
        state, loss = self._dispatch(
            self._state, self._frame, self._feed.batches(first), self._seed, first, last
        )
        if not np.isfinite(loss):
            self._writer.wait()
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
        if self._step == self._steps and "trust" not in self._frame:
            held_out = self._clouds(list(self._schedule.held_out[:MAX_HELD_OUT]))
            params, frame = jax.device_get((state.average, self._frame))
            self._frame = self._replicated(self._method.finish(params, frame, held_out))
        leaves = jax.tree.leaves(state.optimiser)
        self._writer.save(
            checkpoints.Checkpoint(self._step, state.params, state.average, leaves, self._frame)
        )
        if wait:
            self._writer.wait()

    def _take_steps(
        self, state: State, frame: Frame, batches: Batch, seed: Array, first: Array, last: Array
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

    def _replicated(self, tree: Any) -> Any:
        def place(array: Array) -> Array:
            return jax.make_array_from_process_local_data(self._everywhere, np.asarray(array))

        return jax.tree.map(place, tree)
