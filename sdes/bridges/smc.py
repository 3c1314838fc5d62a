"""Bridges that are resampled along the way, for when whole paths' weights are too uneven."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes import weights
from sdes.bridges.sample import Draw, Proposal, advance, land
from sdes.problem import Problem

LOOKS = 25  # How often along the path resampling is considered.
RESAMPLE_BELOW = 0.5


def islands(n: int) -> int:
    """Into how many equal populations n bridges are split, or 0 if they cannot be.

    The populations never mix, so their estimates are independent.
    """
    return next((k for k in (16, 20, *range(10, 26)) if n % k == 0 and n >= 2 * k), 0)


class Resampled(Draw):
    """Bridges of equal populations, one after another.

    Those of one population share their early parts, so errors come from comparing populations.
    """

    @property
    def ess(self) -> float:
        """The share of independent bridges that would give the density as precisely."""
        error = float(weights.log_mean(self._totals())[1])
        return min(1 / (1 + len(self.paths) * error**2), float(weights.ess(self.log_weights)))

    @property
    def log_density(self) -> tuple[float, float]:
        """The error is withheld, as ∞, if a few populations hold most of the weight."""
        value, error = weights.log_mean(totals := self._totals())
        sound = np.all(np.isfinite(totals)) and np.std(totals) < 1
        return float(value), float(error) if sound else np.inf

    def _totals(self) -> Any:
        by_island = self._comparable().reshape(islands(len(self.paths)), -1)
        return np.asarray(jax.nn.logmeanexp(by_island, axis=1))


def resampled(
    problem: Problem, proposal: Proposal, key: Array, starts: Array, ends: Array
) -> Resampled:
    """Sequential Monte Carlo from one start to one end.

    A path's weight so far must be joined by a guess of the weight to come, log p(t, x; T, y). The
    score gives that up to a constant, as its integral along the line from the population's mean.
    The mean weight stays unbiased whatever the guess.
    """
    count, size = len(proposal.times) - 2, len(starts) // islands(len(starts))
    ys, everyone = ends[:size], jnp.arange(size)

    def look(k: Array, key: Array, xs: Array, so_far: Array) -> tuple[Array, Array]:
        ahead = _ahead(proposal, k, xs, ys[0], jnp.isfinite(so_far))
        whole = so_far + ahead
        chosen = weights.resample(key, whole, size)
        uneven = jnp.any(jnp.isfinite(whole)) & (weights.ess(whole) < RESAMPLE_BELOW)
        after = jax.nn.logmeanexp(whole) - ahead[chosen]
        return jnp.where(uneven, chosen, everyone), jnp.where(uneven, after, so_far)

    def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (xs, so_far), (k, key) = state, inputs
        choice_key, noise_key = jax.random.split(key)
        due = (k > 0) & (k % max(count // LOOKS, 1) == 0)
        parents, so_far = jax.lax.cond(
            due, lambda: look(k, choice_key, xs, so_far), lambda: (everyone, so_far)
        )
        z = jax.random.normal(noise_key, (size, problem.noises))
        xs, gains = advance(problem, proposal, k, xs[parents], ys, z)
        return (xs, so_far + gains), (xs, parents)

    def island(key: Array) -> tuple[Array, Array]:
        path_key, end_key = jax.random.split(key)
        inputs = jnp.arange(count), jax.random.split(path_key, count)
        (xs, so_far), rows = jax.lax.scan(step, (starts[:size], jnp.zeros(size)), inputs)
        landed, last = land(problem, proposal, end_key, xs, ys)
        _, middle = jax.lax.scan(lambda i, r: (r[1][i], r[0][i]), everyone, rows, reverse=True)
        paths = jnp.concatenate([starts[None, :size], middle, landed[None]]).swapaxes(0, 1)
        return paths, so_far + last

    paths, log_weights = jax.lax.map(island, jax.random.split(key, len(starts) // size))
    return Resampled(proposal.times, jnp.concatenate(paths), log_weights.ravel())


def _ahead(proposal: Proposal, k: Array, xs: Array, y: Array, alive: Array) -> Array:
    if level := proposal.level:
        levels = proposal.each(lambda x: level(k, x, y), xs)
        return jnp.nan_to_num(levels - jnp.nanmedian(levels), nan=0, posinf=0, neginf=0)
    centre = jnp.mean(xs, axis=0, where=alive[:, None])
    nodes, shares = np.polynomial.legendre.leggauss(3)

    def slope(node: Array) -> Array:
        def one(x: Array) -> Array:
            assert proposal.score
            return proposal.score(k, centre + (node + 1) / 2 * (x - centre), y) @ (x - centre)

        return jax.vmap(one)(xs)

    ahead = jnp.asarray(shares / 2) @ jax.lax.map(slope, jnp.asarray(nodes))
    return jnp.where(jnp.isfinite(ahead), ahead, 0)
