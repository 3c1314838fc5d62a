"""The sliced Hyvärinen objective, for a correction r to a given score.

With q the weighted cloud and s₀ the score that is corrected, integration by parts gives

    E‖σᵀ(s₀ + r − ∇log q)‖² = const + E[rᵀΣr + 2 (s₀ᵀΣr + div Σr)],

which needs neither the true score nor an inverse of Σ.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.cloud import Cloud
from sdes.model.problem import Problem
from sdes.model.sde import SDE
from sdes.numerics.compiling import light_jit

Terms = Callable[[Array, Array, Array, Array], tuple[Array, Array]]  # (t, x, y, signs) → terms


def terms(
    sde: SDE, t: Array, x: Array, base: Array, correction: Callable[[Array], Array], probe: Array
) -> tuple[Array, Array]:
    """rᵀΣr, and s₀ᵀΣr + div Σr with the divergence estimated along `probe`.

    The probe's entries are independent signs times any positive scales.
    """

    def push(x: Array) -> tuple[Array, Array]:
        r = correction(x)
        return sde.noise(t, x).covariance(r), r

    pushed, slope, r = jax.jvp(push, (x,), (probe,), has_aux=True)
    return jnp.sum(r * pushed), jnp.sum(base * pushed + slope / probe)


def best_share(problem: Problem, terms: Terms, clouds: Iterable[Cloud], count: int) -> Array:
    """How much of a correction the clouds support at each grid time, from 0 to 1.

    The objective of λr is Aλ² + 2Bλ, least at −B/A. That is shrunk by its own standard error, so
    that a correction which is only noise gets a share near zero. It is measured at `count`
    times, closer together near the end, and interpolated.

    `terms` is a pytree, so that its arrays are no part of the compiled code.
    """
    last = problem.steps - 1
    knots = np.unique(np.round(last * (1 - np.linspace(0, 1, count) ** 2)).astype(int))

    @light_jit
    def measure(terms: Terms, cloud: Cloud, key: Array) -> Array:
        def at_time(k: Array) -> Array:
            x, origins = cloud.paths[:, k], cloud.origins[:, k]
            w = jax.nn.softmax(cloud.log_weights[:, k])
            signs = jax.random.rademacher(jax.random.fold_in(key, k), x.shape, x.dtype)
            each = jax.vmap(terms, (None, 0, 0, 0))(problem.times[k], x, cloud.ends[origins], signs)
            a, b = (jnp.where(w > 0, w * term, 0) for term in each)
            return jnp.stack([jnp.sum(a), jnp.sum(b), jnp.sum((b - w * jnp.sum(b)) ** 2)])

        return jax.lax.map(at_time, knots)

    parts = (np.asarray(measure(terms, c, jax.random.key(i)), float) for i, c in enumerate(clouds))
    a, b, variance = sum(parts, np.zeros(())).T
    with np.errstate(all="ignore"):
        share = np.nan_to_num(-b / a * np.maximum(1 - variance / b**2, 0))
    return jnp.asarray(np.interp(np.arange(problem.steps + 1), knots, np.clip(share, 0, 1)))
