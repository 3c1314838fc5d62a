"""Unweighted Euler–Maruyama paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.sde import SDE


def euler(
    sde: SDE,
    drift: Callable[[Array, Array], Array],
    key: Array,
    starts: Array,
    times: Array,
    substeps: int = 1,
) -> Array:
    """Paths (n, len(times), d) with the given drift and the SDE's noise; `times` may descend."""
    noises = sde.noise(times[0], starts[0]).size

    def step(xs: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, dt, key = inputs

        def move(t: Array, x: Array, z: Array) -> Array:
            return x + drift(t, x) * jnp.abs(dt) + sde.noise(t, x).apply(z) * jnp.abs(dt) ** 0.5

        def substep(k: Array, xs: Array) -> Array:
            z = jax.random.normal(jax.random.fold_in(key, k), (len(xs), noises))
            return jax.vmap(move, (None, 0, 0))(t + k * dt, xs, z)

        xs = jax.lax.fori_loop(0, substeps, substep, xs)
        return xs, xs

    inputs = times[:-1], jnp.diff(times) / substeps, jax.random.split(key, len(times) - 1)
    return jnp.concatenate([starts[None], jax.lax.scan(step, starts, inputs)[1]]).swapaxes(0, 1)
