"""Sampled bridges, with their weights and what those estimate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.numerics.arrays import is_traced
from sdes.numerics.resampling import ess, resample
from sdes.smc import weights

LOW_ESS = 0.1  # Below it, weights that were not drawn decide an estimate's error.
EVEN = 0.5  # An `ess` above it leaves no room for a tail that matters.
HEAVY = 0.7  # A Pareto k̂ above it makes the weights' moments unreliable.
FEW = 32, 200  # Effective bridges too few to judge their weights: at all, and with such a tail.


class Draw(NamedTuple):
    """Sampled bridges.

    The weights are exact for the Euler–Maruyama chain on `times`: their mean estimates that
    chain's density of the end given the start, without bias, whatever the score.

    It is a pytree. Under a JAX transformation, `ess` and `log_density` are traced.
    """

    times: Any  # (L + 1,)
    paths: Any  # (n, L + 1, d)
    log_weights: Any  # (n,)
    caveat: str | None = None  # Why the weights cannot be compared with each other, if so.

    @property
    def ess(self) -> float:
        """The effective sample share, from 0 to 1."""
        return _number(ess(self._comparable()))

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail, or NaN if they have none."""
        return weights.pareto_k(np.asarray(self._comparable()))

    @property
    def is_judged(self) -> bool:
        """Whether the bridges are enough for `ess` to be believed. If not, it is an upper bound."""
        count = self.ess * len(self.log_weights)
        return self.ess > EVEN or (
            count >= FEW[0] and (count >= FEW[1] or not self.pareto_k > HEAVY)
        )

    @property
    def lost(self) -> int:
        """How many paths blew up or left the domain. They have no weight."""
        return int(np.isneginf(self.log_weights).sum())

    @property
    def log_density(self) -> tuple[float, float]:
        """The estimate of log p(0, start; T, y), and its standard error.

        The error is withheld, as ∞, if `ess` is low or cannot be judged.
        """
        value, error = weights.log_mean(self._comparable())
        sound = (self.ess >= LOW_ESS) & (is_traced(value) or self.is_judged)
        return _number(value), _number(jnp.where(sound, error, np.inf))

    def resample(self, key: Array, n: int | None = None) -> "Draw":
        """n equally weighted bridges, chosen in proportion to their weights."""
        choice_key, order_key = jax.random.split(key)
        chosen = resample(choice_key, self._comparable(), n or len(self.paths))
        return self._choose(jax.random.permutation(order_key, chosen))

    def chain(self, key: Array) -> tuple["Draw", float]:
        """An independence Metropolis–Hastings chain through these bridges, and its acceptance."""
        states = weights.metropolis(key, self._comparable())
        return self._choose(states), float(jnp.sum(jnp.diff(states) != 0)) / max(len(states) - 1, 1)

    def _comparable(self) -> Array:
        if self.caveat:
            raise ValueError(self.caveat)
        return self.log_weights

    def _choose(self, chosen: Array) -> "Draw":
        if self.lost == len(self.paths):
            raise ValueError("Every path was lost, so there is none to choose.")
        level = np.full(len(chosen), self.log_density[0], self.log_weights.dtype)
        return jax.device_get(Draw(self.times, self.paths[np.asarray(chosen)], level))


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
        error = weights.log_mean(self._totals())[1]
        return _number(jnp.minimum(1 / (1 + len(self.paths) * error**2), ess(self.log_weights)))

    @property
    def log_density(self) -> tuple[float, float]:
        """The error is withheld, as ∞, if a few populations hold most of the weight."""
        value, error = weights.log_mean(totals := self._totals())
        sound = jnp.std(totals) < 1
        return _number(value), _number(jnp.where(sound, error, np.inf))

    def _totals(self) -> Any:
        by_island = self._comparable().reshape(islands(len(self.paths)), -1)
        return jax.nn.logmeanexp(by_island, axis=1)


def _number(value: Any) -> Any:
    return value if is_traced(value) else float(value)


def _flatten(draw: Draw) -> tuple[tuple[Any, ...], str | None]:
    return draw[:3], draw.caveat


def _unflatten(kind: type[Draw], caveat: str | None, arrays: Any) -> Draw:
    times, paths, log_weights = arrays
    return kind(times, paths, log_weights, caveat)


for _kind in (Draw, Resampled):
    jax.tree_util.register_pytree_node(_kind, _flatten, partial(_unflatten, _kind))
