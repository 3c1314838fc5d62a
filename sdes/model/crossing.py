"""What happens at the edge of a domain between two steps.

A path that is inside at both ends of a step may have left in between. Missing that biases a
likelihood by a multiple of √Δt. The chance of it is that of a Brownian bridge, and with that as a
weight the bias is of order Δt again (Gobet, 2000).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.sde import SDE
from sdes.numerics.switches import combined, margins

PROBES = 16  # With more noises, so many random signs stand for them. For one wall each it is exact.
FAR = 20.0  # An exponent past which the chance of crossing is 0 to working precision.


def has_edge(sde: SDE, x: Array) -> bool:
    """Whether the domain compares numbers, so that a distance to its edge can be had."""
    return sde.domain is not None and bool(jax.eval_shape(partial(margins, sde.admits), x))


def clearance(sde: SDE, t: Array, x: Array) -> Callable[[Array], Array]:
    """A state's distance to the edge, in units of the noise at x. It is negative outside.

    For each comparison g > 0 in the domain it is g / ‖σᵀ∇g‖, and the nearest counts.
    """
    noise, walls = sde.noise(t, x), partial(margins, sde.admits)
    probes = np.eye(noise.size)
    if noise.size > PROBES:
        probes = np.random.default_rng(0).choice([-1, 1], (PROBES, noise.size)) / PROBES**0.5
    slopes = jax.vmap(lambda z: jax.jvp(walls, (x,), (noise.apply(z),))[1])(probes.astype(x.dtype))
    least = jnp.finfo(x.dtype).tiny ** 0.5
    scales = [jax.lax.rsqrt(jnp.maximum(jnp.sum(a**2, axis=0), least)) for a in slopes]
    return lambda y: combined(sde.admits, y, [g * s for g, s in zip(walls(y), scales, strict=True)])


def log_stay(sde: SDE, t: Array, dt: Array, x: Array, new: Array) -> Array:
    """log(1 − exp(−2ab/Δt)): that a step between the distances a and b stays inside all the way."""
    distance = clearance(sde, t, x)
    a, b = distance(x), distance(new)
    near = (a > 0) & (b > 0) & (2 * a * b < FAR * dt)
    exponent = 2 * jnp.where(near, a, 1) * jnp.where(near, b, 1) / jnp.where(near, dt, 1)
    return jnp.where(near, jnp.log(-jnp.expm1(-exponent)), 0)


def log_stays(sde: SDE, times: Array, paths: Array) -> Array:
    """The same for whole paths (n, L + 1, d)."""

    def step(total: Array, k: Array) -> tuple[Array, None]:
        one = partial(log_stay, sde, times[k], times[k + 1] - times[k])
        return total + jax.vmap(one)(paths[:, k], paths[:, k + 1]), None

    return jax.lax.scan(step, jnp.zeros(len(paths), paths.dtype), jnp.arange(len(times) - 1))[0]


def at_edge(sde: SDE, t: Array, x: Array) -> Array:
    """The likeliest place for a path from x to meet the edge: x − aΣ∇a, or x if there is none."""
    distance, gradient = jax.value_and_grad(clearance(sde, t, x))(x)
    moved = x - (1 - 1e-6) * distance * sde.noise(t, x).covariance(gradient)
    return jnp.where(jnp.isfinite(jnp.sum(moved)), moved, x)
