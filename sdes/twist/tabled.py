"""A twist's steps, read from a table: in one or two dimensions, far cheaper than its network.

The weights are those of the steps that are really taken, so the table's errors bias nothing.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.problem import Problem
from sdes.twist.protocol import Twist

NODES = {1: 256, 2: 32}  # Along each axis, by the dimension
PILOTS = 128  # Bridges that show where the table must lie.
MARGIN = 0.3  # On each side, as a share of their range.
MANY = 8192  # The bridges that repay the table's making.


def pays(problem: Problem, n: int) -> bool:
    """Noise that varies with the state is left out: near a boundary its steps vary too sharply."""
    if n < MANY or problem.sde.dim not in NODES or problem.end.is_input or problem.is_degenerate:
        return False
    return problem.sde.domain is None and problem.sde.is_additive(*problem.origin)


class TabledTwist(Twist):
    """Each step's noise is a + Cz, with a and C interpolated between nodes.

    Args:
        pilots: Paths (n, L + 1, d) of the `base` twist.
    """

    def __init__(self, base: Twist, pilots: Array) -> None:
        self.interval = interval = base.interval
        sde, dim, (t, dt) = interval.sde, interval.sde.dim, interval.step(0)
        step, pilots = jnp.sqrt(sde.noise(t, pilots[0, 0]).variances() * dt), pilots[:, :-2]
        reach = jnp.ptp(pilots, axis=0) * MARGIN + step[None]
        self._lows = jnp.min(pilots, axis=0) - reach
        self._cells = (jnp.max(pilots, axis=0) + reach - self._lows) / (NODES[dim] - 1)
        nodes = np.indices((NODES[dim],) * dim).reshape(dim, -1).T

        def entry(k: Array, x: Array) -> Array:
            def noise(z: Array) -> Array:
                t, dt = interval.step(k)
                push = base.move(k, x, z)[0] - x - sde.ito_drift(t, x) * dt
                return interval.noise(t, x).solve(push) / jnp.sqrt(dt)

            shift, spread = jax.linearize(noise, jnp.zeros(dim))
            found = jnp.vstack([shift, jax.vmap(spread)(jnp.eye(dim))])
            return jnp.where(jnp.isfinite(jnp.sum(found)), found, jnp.eye(dim + 1, dim, -1)).ravel()

        def at_step(k: Array) -> Array:
            return jax.vmap(entry, (None, 0))(k, self._lows[k][None] + nodes * self._cells[k][None])

        self._table = jax.lax.map(at_step, jnp.arange(interval.steps - 1))

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        dim, side, (t, dt) = len(x), NODES[len(x)], self.interval.step(k)
        place = jnp.clip((x - self._lows[k]) / self._cells[k], 0, side - 1.001)
        first, rows, found = place.astype(int), self._table[k], jnp.zeros(self._table.shape[-1])
        shares = 1 - (place - first), place - first
        for corner in itertools.product((0, 1), repeat=dim):
            row = sum((first[i] + c) * side ** (dim - 1 - i) for i, c in enumerate(corner))
            values = rows.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
            found += math.prod(shares[c][i] for i, c in enumerate(corner)) * values
        shift, *spread = found.reshape(dim + 1, dim)
        noise = shift + sum(z[i] * spread[i] for i in range(dim))
        det = (
            spread[0][0] * spread[1][1] - spread[0][1] * spread[1][0] if dim == 2 else spread[0][0]
        )
        push = self.interval.noise(t, x).apply(noise) * jnp.sqrt(dt)
        log_weight = sum(z[i] ** 2 - noise[i] ** 2 for i in range(dim)) / 2 + jnp.log(jnp.abs(det))
        return x + self.interval.sde.ito_drift(t, x) * dt + push, log_weight
