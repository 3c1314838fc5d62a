"""A proposal's steps, read from a table: in one or two dimensions, far cheaper than its network.

The weights are those of the steps that are really taken, so the table's errors bias nothing.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.bridges.sample import Proposal, walk
from sdes.problem import Problem

NODES = {1: 256, 2: 32}  # Along each axis, by the dimension
PILOTS = 128  # Bridges that show where the table must lie.
MARGIN = 0.3  # On each side, as a share of their range.
MANY = 8192  # The bridges that repay the table's making.


def pays(problem: Problem, n: int) -> bool:
    """Noise that varies with the state is left out: near a boundary its steps vary too sharply."""
    if n < MANY or problem.sde.dim not in NODES or problem.end.is_input or problem.is_degenerate:
        return False
    return problem.sde.domain is None and problem.sde.is_additive(*problem.origin)


def tabled(problem: Problem, proposal: Proposal, key: Array, starts: Array, y: Array) -> Proposal:
    """Each step's noise is a + Cz, with a and C interpolated between nodes."""
    sde, times, dim = problem.sde, proposal.times, problem.sde.dim
    side, some = NODES[dim], starts[np.arange(PILOTS) * len(starts) // PILOTS]
    pilots = walk(problem, proposal, key, some, jnp.tile(y, (PILOTS, 1))).paths[:, :-2]
    step = jnp.sqrt(sde.noise(times[0], starts[0]).variances() * (times[1] - times[0]))
    reach = jnp.ptp(pilots, axis=0) * MARGIN + step[None]
    lows = jnp.min(pilots, axis=0) - reach
    cells = (jnp.max(pilots, axis=0) + reach - lows) / (side - 1)
    nodes = np.indices((side,) * dim).reshape(dim, -1).T

    def entry(k: Array, x: Array) -> Array:
        def noise(z: Array) -> Array:
            t, dt = times[k], times[k + 1] - times[k]
            push = proposal.move(k, x, y, z)[0] - x - sde.ito_drift(t, x) * dt
            return sde.noise(t, x).root().whiten(push) / jnp.sqrt(dt)

        shift, spread = jax.linearize(noise, jnp.zeros(dim))
        found = jnp.vstack([shift, jax.vmap(spread)(jnp.eye(dim))])
        return jnp.where(jnp.isfinite(jnp.sum(found)), found, jnp.eye(dim + 1, dim, -1)).ravel()

    def at_step(k: Array) -> Array:
        return jax.vmap(entry, (None, 0))(k, lows[k][None] + nodes * cells[k][None])

    table = jax.lax.map(at_step, jnp.arange(len(times) - 2))

    def move(k: Array, x: Array, _: Array, z: Array) -> tuple[Array, Array]:
        t, dt = times[k], times[k + 1] - times[k]
        place = jnp.clip((x - lows[k]) / cells[k], 0, side - 1.001)
        first, rows, found = place.astype(int), table[k], jnp.zeros(table.shape[-1])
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
        new = x + sde.ito_drift(t, x) * dt + sde.noise(t, x).root().apply(noise) * jnp.sqrt(dt)
        return new, sum(z[i] ** 2 - noise[i] ** 2 for i in range(dim)) / 2 + jnp.log(jnp.abs(det))

    return proposal._replace(move=move)
