"""Weighted adjoint paths: Heun steps, with resampling when the weights grow uneven."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.adjoint import process
from sdes.adjoint.tilt import Tilt
from sdes.model.euler import euler
from sdes.model.problem import Problem
from sdes.numerics.normals import normal
from sdes.numerics.resampling import resample

RESAMPLE_BELOW = 0.5
# A path whose weight rate changes by more than this, times 1/dt, in one step has met a
# singularity that the step cannot resolve. Kept, it could take all the weight.
MAX_RATE_JUMP = 1.0


class Cloud(NamedTuple):
    """n paths, in forward time: row k is at the k-th grid time, and the last row is the end."""

    paths: Array  # (n, L + 1, d)
    log_weights: Array  # (n, L + 1), with mean weight 1 at each time
    origins: Array  # (n, L + 1): which of `ends` each point descends from
    ends: Array  # (n, d)


class Health(NamedTuple):
    """How a cloud fared, at each grid time."""

    ess: Array
    ancestors: Array  # The share of end points that still have descendants.
    lost: Array  # The share of weight on paths dropped in this step.
    outside: Array  # The part of that which left the model's domain.
    stiffness: Array  # How much the drift changes over a step, relative to the move.


class _Particle(NamedTuple):
    x: Array
    drift: Array
    rate: Array
    log_weight: Array
    origin: Array


class _Swarm(NamedTuple):
    particles: _Particle  # With mean weight 1.
    share: Array  # Each one's share of the weight.
    ess: Array


def simulate(
    problem: Problem, n: int, substeps: int, key: Array, tilt: Tilt | None = None
) -> tuple[Cloud, Health]:
    """A cloud whose weighted density at time t is proportional to ρ(t, ·) p(t, ·; T, y)."""
    sde, times, dt = problem.sde, problem.times, problem.dt / substeps
    end_key, path_key = jax.random.split(key)
    ends = problem.end.law.draw(end_key, n)
    noises = sde.noise(times[-1], ends[0]).size

    def coefficients(t: Array, x: Array) -> tuple[Array, Array]:
        alpha, c = process.coefficients(sde, t, x)
        if tilt is None:
            return alpha, c
        return tilt.coefficients(problem, t, x, sde.noise(t, x), alpha, c)

    def launch(y: Array, origin: Array) -> _Particle:
        log_weight = tilt.log(problem, times[-1], y) if tilt and problem.end.weighted else 0.0
        drift, rate = coefficients(times[-1], y)
        return _Particle(y, drift, rate, jnp.where(sde.contains(y), log_weight, -jnp.inf), origin)

    def heun(t: Array, old: _Particle, z: Array) -> tuple[_Particle, list[Array]]:
        earlier = jnp.maximum(t - dt, 0)
        noise = sde.noise(t - dt / 2, old.x)
        move = old.drift * dt + noise.apply(z) * dt**0.5
        trial_drift, trial_rate = coefficients(earlier, old.x + move)
        curve = (trial_drift - old.drift) * dt
        x = old.x + move + curve / 2
        drift, rate = coefficients(earlier, x)
        growth = (old.rate + rate) / 2 * dt
        if tilt is not None:
            middle = (old.x + x) / 2
            growth += tilt.log(problem, earlier, middle) - tilt.log(problem, t, middle)
        jump = jnp.maximum(jnp.abs(rate - old.rate), jnp.abs(trial_rate - old.rate)) * dt
        valid = sde.contains(old.x + move) & sde.contains(x) & jnp.isfinite(jnp.sum(drift))
        valid &= jump < MAX_RATE_JUMP * sde.dim**0.5
        new = _Particle(x, drift, rate, old.log_weight + growth, old.origin)
        dropped = old._replace(log_weight=jnp.full_like(growth, -jnp.inf))
        unit = jnp.where(noise.variances() > 0, 1 / noise.variances(), 0)
        change = [jnp.where(valid, jnp.sum(v**2 * unit), 0) for v in (curve, move)]
        kept = jax.tree.map(lambda a, b: jnp.where(valid, a, b), new, dropped)
        outside = jnp.all(jnp.isfinite(move)) & ~(sde.admits(old.x + move) & sde.admits(x))
        return kept, [*change, outside]

    def substep(swarm: _Swarm, inputs: tuple[Array, Array]) -> tuple[_Swarm, Array]:
        t, key = inputs
        choice_key, noise_key = jax.random.split(key)
        old, share = _resampled_if_uneven(choice_key, swarm)
        z = normal(noise_key, (n, noises))
        new, change = jax.vmap(heun, (None, 0, 0))(t, old, z)
        changes = ~jnp.isfinite(new.log_weight), *change
        lost, curve, move, outside = (jnp.sum(share * each) for each in changes)
        return _normalised(new), jnp.nan_to_num(jnp.stack([lost, outside, (curve / move) ** 0.5]))

    def record(swarm: _Swarm, *found: Array) -> tuple[Array, ...]:
        x, _, _, log_weight, origin = swarm.particles
        ancestors = (1 + jnp.sum(jnp.diff(origin) != 0)) / n
        return x, log_weight, origin, jnp.stack([swarm.ess, ancestors, *found])

    def step(carry: tuple[_Swarm, Any], inputs: tuple[Array, Array]) -> tuple[Any, None]:
        (swarm, rows), (k, key) = carry, inputs
        inner = times[k + 1] - dt * jnp.arange(substeps), jax.random.split(key, substeps)
        swarm, found = jax.lax.cond(
            swarm.ess > 0,  # A cloud that is all lost costs no more.
            lambda: jax.lax.scan(substep, swarm, inner),
            lambda: (swarm, jnp.zeros((substeps, 3))),
        )
        lost, outside = 1 - jnp.prod(1 - found[:, :2], axis=0)
        row = record(swarm, lost, outside, jnp.mean(found[:, 2]))
        rows = jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, k, 1), rows, row)
        return (swarm, rows), None

    swarm = _normalised(jax.vmap(launch)(ends, jnp.arange(n, dtype=jnp.int32)))
    refused = jnp.mean(~jnp.isfinite(swarm.particles.log_weight))
    last = record(swarm, refused, refused, jnp.zeros(()))
    rows = tuple(jnp.repeat(a[:, None], problem.steps + 1, axis=1) for a in last)
    inputs = jnp.arange(problem.steps), jax.random.split(path_key, problem.steps)
    x, log_weights, origins, health = jax.lax.scan(step, (swarm, rows), inputs, reverse=True)[0][1]
    return Cloud(x, log_weights, origins, ends), Health(*health)


def unweighted(problem: Problem, paths: Array) -> tuple[Cloud, Health]:
    """Plain paths as a cloud. One that is ever out of the domain is dropped whole."""
    n, rows, _ = paths.shape
    inside = jax.vmap(jax.vmap(problem.sde.contains))(paths)
    kept = jnp.all(inside, axis=1)
    share = jnp.mean(kept)
    log_weights = jnp.broadcast_to(jnp.where(kept, -jnp.log(share), -jnp.inf)[:, None], (n, rows))
    paths = jnp.where(kept[:, None, None], paths, paths[jnp.argmax(kept)][None])
    origins = jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32)[:, None], (n, rows))
    alive = jnp.mean(jax.lax.cummin(inside.astype(paths.dtype), axis=1, reverse=True), axis=0)
    lost = jnp.nan_to_num(1 - alive / jnp.append(alive[1:], 1))
    health = Health(alive, alive, lost, lost * (problem.sde.domain is not None), jnp.zeros(rows))
    return Cloud(paths, log_weights, origins, paths[:, -1]), health


def simulate_plain(problem: Problem, n: int, key: Array) -> tuple[Cloud, Health]:
    """The paper's adjoint paths: Euler steps, and no weights."""
    end_key, path_key = jax.random.split(key)
    sde, ends = problem.sde, problem.end.law.draw(end_key, n)
    backward = euler(
        sde, lambda t, x: process.coefficients(sde, t, x)[0], path_key, ends, problem.times[::-1]
    )
    return unweighted(problem, backward[:, ::-1])


def simulate_forward(problem: Problem, n: int, key: Array) -> tuple[Cloud, Health]:
    """Euler paths of the SDE itself, from the start."""
    sde = problem.sde
    starts = jnp.broadcast_to(jnp.asarray(problem.start), (n, sde.dim))
    return unweighted(problem, euler(sde, sde.ito_drift, key, starts, problem.times))


def _normalised(particles: _Particle) -> _Swarm:
    """Where every path is lost, the shares and `ess` are 0."""
    top, n = jnp.max(particles.log_weight), len(particles.log_weight)
    alive = jnp.isfinite(top)
    weight = jnp.exp(particles.log_weight - jnp.where(alive, top, 0))
    total = jnp.sum(weight)
    level = jnp.where(alive, top + jnp.log(total / n), 0)
    ess = jnp.clip(jnp.nan_to_num(total**2 / (n * jnp.sum(weight**2))), 0, 1)
    particles = particles._replace(log_weight=particles.log_weight - level)
    return _Swarm(particles, jnp.where(alive, weight / total, 0), ess)


def _resampled_if_uneven(key: Array, swarm: _Swarm) -> tuple[_Particle, Array]:
    particles, share, ess = swarm

    def resampled() -> tuple[_Particle, Array]:
        chosen = resample(key, particles.log_weight, len(share))
        copies = jax.tree.map(lambda a: a[chosen], particles)
        even = jnp.zeros_like(share)
        return copies._replace(log_weight=even), even + 1 / len(share)

    return jax.lax.cond((ess > 0) & (ess < RESAMPLE_BELOW), resampled, lambda: (particles, share))
