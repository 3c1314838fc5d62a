"""The exact transitions of a linear SDE, dX = (A(t) X + a(t)) dt + σ(t) dW.

They are given as an auxiliary process whose Euler steps are those transitions, so the backward
filter and the smoother are exact on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.sde import SDE
from sdes.numerics.arrays import take
from sdes.numerics.tracing import depends_on
from sdes.numerics.triangular import cholesky, product
from sdes.twist.auxiliary import Auxiliary

ORDER, REACH = 9, 1 / 16  # So many terms of the series are right to rounding while ‖A‖h is less.
MOST_DOUBLINGS = 44
SINGULAR = 1e-12  # Added to a covariance, as a share of its diagonal, so that it has a root.
# Gauss's two times in a step, and their shares in each of two exponentials (Blanes and Moan, 2006).
_TIMES = 0.5 + np.array([-1, 1]) / 12**0.5
_SHARES = 0.5 + np.array([[1, -1], [-1, 1]]) / 3**0.5


class Transition(NamedTuple):
    """u′ ~ N(u + Eu + b, Q). With Φ = I + E, a short step loses no digits."""

    change: Array  # E: (d, d)
    shift: Array  # b: (d, 1)
    covariance: Array  # Q: (d, d)

    def then(self, later: "Transition") -> "Transition":
        change, moved = later.change, self.covariance + product(later.change, self.covariance)
        return Transition(
            self.change + change + product(change, self.change),
            self.shift + later.shift + product(change, self.shift),
            moved + product(moved, change.T) + later.covariance,
        )


def is_timeless(sde: SDE, x: Array) -> bool:
    return not depends_on(lambda t: (sde.ito_drift(t, x), sde.noise(t, x).dense()), jnp.zeros(()))


def exponentials(rates: Transition, lengths: Array, reverse: bool) -> Transition:
    """The transitions over times h (n,) with constant rates (A, a, Σ), by scaling and squaring.

    E = Σₖ hᵏAᵏ/k!, b = Σₖ hᵏAᵏ⁻¹a/k! and Q = Σₖ hᵏLᵏ⁻¹Σ/k!, with LΣ = AΣ + ΣAᵀ. Doubling the
    transition stays exact where Van Loan's (1978) block matrix overflows, at a fast decay.

    Args:
        reverse: Whether reverse-mode derivatives are wanted. They need a loop of fixed length.
    """
    largest = jax.lax.stop_gradient(jnp.max(abs(rates.change).sum(axis=2) * lengths[:, None]))
    doublings = jnp.clip(jnp.ceil(jnp.log2(largest / REACH)), 0, MOST_DOUBLINGS).astype(int)

    @jax.vmap
    def term(rates: Transition, total: Transition, h: Array) -> Transition:
        change, shift, half = (product(rates.change, a) for a in total)
        terms = change, shift, half + half.T
        return Transition(*((a + b) * h for a, b in zip(rates, terms, strict=True)))

    def double(k: Array, own: Transition) -> Transition:
        return jax.vmap(Transition.then)(own, own)

    @jax.checkpoint
    def double_if_needed(k: Array, own: Transition) -> Transition:
        return jax.lax.cond(k < doublings, double, lambda _, own: own, k, own)

    short, h = jax.tree.map(jnp.zeros_like, rates), lengths * 0.5**doublings
    short = jax.lax.fori_loop(0, ORDER, lambda k, own: term(rates, own, h / (ORDER - k)), short)
    if reverse:
        return jax.lax.fori_loop(0, MOST_DOUBLINGS, double_if_needed, short)
    return jax.lax.fori_loop(0, doublings, double, short)


def exact_auxiliary(
    sde: SDE, times: Array, centres: Array, kept: int, reverse: bool = False
) -> Auxiliary:
    """The transitions of each interval in `kept` equal parts, about a constant path.

    A model that changes in time gets a method of fourth order in each step of `times`.

    Args:
        times: (nodes, L + 1), where `kept` divides L.
        centres: (nodes, d, 1).
    """
    edges, timeless = times[:, :: (times.shape[1] - 1) // kept], is_timeless(sde, centres[0, :, 0])
    grid, count = edges if timeless else times, len(centres) * kept

    def rates_at(t: Array, x: Array) -> Transition:
        factor = sde.noise(t, x).dense()
        jacobian = jax.jacfwd(sde.ito_drift, 1)(t, x)
        return Transition(jacobian, sde.ito_drift(t, x)[:, None], product(factor, factor.T))

    def constant(t: Array, h: Array, x: Array) -> tuple[Transition, Array]:
        """The constant rates that stand for one step, and for how long each holds."""
        if timeless:
            return jax.tree.map(lambda a: a[None], rates_at(t, x)), h[None]
        both = jax.vmap(rates_at, (0, None))(t + h * _TIMES, x)
        return jax.tree.map(lambda a: jnp.tensordot(_SHARES, a, 1), both), jnp.full(2, h / 2)

    def as_rates(steps: Transition, h: Array) -> tuple[Array, ...]:
        whole = take(steps, 0)
        if not timeless:
            whole = jax.lax.scan(lambda a, b: (a.then(b), None), whole, take(steps, np.s_[1:]))[0]
        h, least = jnp.where(h > 0, h, 1), SINGULAR * jnp.diagonal(whole.covariance) + 1e-200
        return whole.shift / h, whole.change / h, cholesky((whole.covariance + jnp.diag(least)) / h)

    each = jax.vmap(jax.vmap(constant, (0, 0, None)))(grid[:, :-1], jnp.diff(grid), centres[..., 0])
    rates, lengths = jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), each)
    if depends_on(lambda x: sde.ito_drift(times[0, 0], x), centres[0, :, 0]):
        found = exponentials(rates, lengths, reverse)
    else:
        found = jax.tree.map(lambda a: a * lengths[:, None, None], rates)
    found = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), found)
    rows = jax.vmap(as_rates)(found, jnp.diff(edges).ravel())
    rows = jax.tree.map(lambda a: a.reshape(-1, kept, *a.shape[1:]), rows)
    rows = jax.tree.map(lambda a: jnp.concatenate([a, a[:, -1:]], axis=1), rows)
    return Auxiliary(jnp.repeat(centres[:, None], kept + 1, axis=1), *rows)
