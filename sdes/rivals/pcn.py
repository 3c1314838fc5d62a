"""Preconditioned Crank–Nicolson chains on the normals that drive a proposal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw

_State = tuple[Array, Array, Array]  # The normals, their log weight and what is watched.


class Trace(NamedTuple):
    """What each of n chains did in each iteration."""

    accepted: Array  # (iterations, n)
    watched: Array  # (iterations, n, 3d): the path at a quarter, a half and three quarters


def run(
    propose: Callable[[Array], Draw], key: Array, normals: Array, rho: Array, iterations: int
) -> tuple[Array, Trace]:
    """The last normals (L − 1, n, d) of n chains, each with its own `rho`, and their trace.

    The move z′ = ρz + √(1 − ρ²) ξ keeps the normals' law, so it is accepted by the weights alone.
    """
    rho = jnp.broadcast_to(rho, normals.shape[1:2])[None, :, None]

    def weigh(z: Array) -> tuple[Array, Array]:
        draw = propose(z)
        rows = np.array([1, 2, 3]) * len(draw.times) // 4
        return draw.log_weights, draw.paths[:, rows].reshape(len(draw.paths), -1)

    def step(state: _State, key: Array) -> tuple[_State, Trace]:
        z, log_weight, watched = state
        move_key, choice_key = jax.random.split(key)
        moved = rho * z + jnp.sqrt(1 - rho**2) * jax.random.normal(move_key, z.shape)
        offered, seen = weigh(moved)
        take = jnp.log(jax.random.uniform(choice_key, offered.shape)) + log_weight < offered
        z, watched = (
            jnp.where(take[None, :, None], moved, z),
            jnp.where(take[:, None], seen, watched),
        )
        return (z, jnp.where(take, offered, log_weight), watched), Trace(take, watched)

    last, trace = jax.lax.scan(step, (normals, *weigh(normals)), jax.random.split(key, iterations))
    return last[0], trace


def effective_share(watched: Vector) -> float:
    """One over the longest autocorrelation time of the values (iterations, chains, k).

    Autocovariances are taken about the mean of all chains, so a chain that is stuck counts for
    little, and are summed while their pairs are positive (Geyer, 1992).
    """
    centred, count = watched - np.mean(watched, axis=(0, 1), dtype=float), len(watched)
    power = np.sum(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=1)
    sums = np.fft.irfft(power, axis=0)
    sums = sums[: count // 2 * 2, sums[0] > 0]
    pairs = (sums[0::2] + sums[1::2]) / sums[0]
    times = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1
    return 1 / float(times.max(initial=1))
