"""All of `bridges run ou`, against the published algorithm in a plain loop.

As its authors run it, the loop simulates 1,000 paths at a time, holds a d × d noise matrix for each
point, and takes 1,000 steps of 100 paths. The first few are timed and the rest extrapolated. Its
imports, evaluation and checkpoints are left out, which favours it.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array

from benchmarks.speed.timing import Row, bridges, compiled, seconds
from pipeline.record.folder import RunFolder
from sdes.adjoint.paper import PaperNetwork

STEPS, BATCH, LOAD, TIMES = 1000, 100, 1000, 100


def published(dim: int, timed_steps: int) -> tuple[float, float]:
    """The seconds of all its steps and loads, and of compiling them."""
    dt, optimiser = 1 / TIMES, optax.adam(0.01)
    graph, params = nnx.split(PaperNetwork(dim, dim, 128, 2, nnx.Rngs(0)))

    def diffusion(x: Array) -> Array:
        return jnp.eye(dim)

    def path(key: Array) -> Array:
        def step(x: Array, key: Array) -> tuple[Array, Array]:
            return x + x * dt + diffusion(x) @ jax.random.normal(key, (dim,)) * dt**0.5, x

        return jax.lax.scan(step, jnp.ones(dim), jax.random.split(key, TIMES + 1))[1][::-1]

    def loss(params: Any, paths: Array) -> Array:
        x, later = paths[:, :-1].reshape(-1, dim), paths[:, 1:].reshape(-1, dim)
        scores = jax.vmap(nnx.merge(graph, params))(jnp.tile(jnp.arange(TIMES) * dt, BATCH), x)
        pushed = scores[:, None] @ jax.vmap(diffusion)(x)
        return jnp.mean(jnp.sum(pushed[:, 0] ** 2 - 2 * scores * ((later - x) / dt + x), axis=1))

    def train(params: Any, state: Any, paths: Array) -> tuple[Any, Any]:
        update, state = optimiser.update(jax.grad(loss)(params, paths), state)
        return optax.apply_updates(params, update), state

    load, first = compiled(jax.vmap(path), jax.random.split(jax.random.key(0), LOAD))
    step, second = compiled(train, params, optimiser.init(params), load()[:BATCH])
    stepping = sorted(seconds(step) for _ in range(timed_steps))[timed_steps // 2]
    return STEPS * (stepping + seconds(load) * BATCH / LOAD), first + second


def rows() -> Iterator[Row]:
    for dim, timed_steps in ((32, 50), (200, 5)):
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch) / "run"
            ours = seconds(lambda: bridges("run", "ou", f"sde.dim={dim}", "--out", out))  # noqa: B023
            metrics = RunFolder(out).metrics()
        assert metrics["score_mse"] <= 0.005 and metrics["bridge_mse"] <= 0.01, metrics
        theirs, compiling = published(dim, timed_steps)
        yield Row(
            f"Whole `bridges run ou`, d = {dim}",
            "The published loop",
            f"{(theirs + compiling) / ours:.1f} times as fast",
            f"{ours:.0f} s",
            f"{theirs + compiling:,.0f} s",
            f"In both; theirs {compiling:.0f} s",
        )
