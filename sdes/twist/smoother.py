"""Where to linearise: Gaussian approximations of the hidden path, found without sampling.

A forward Kalman filter gives the first. Then the auxiliary process is fitted to the current
Gaussians and smoothed, over and over. The weights correct whatever is left, so none need be exact.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.graph import Graph, descend
from sdes.model.message import Information, Message
from sdes.model.model import Model
from sdes.numerics.triangular import cholesky, product, solve
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import Filtered, algebra_of, backward

ITERATIONS = 24
SETTLED = 0.1  # The largest move of a mean, in SDs, at which the iteration stops.
STALLED = 0.9  # A move that is still this share of the one before is damped.
LEAST_SHARE = 0.2  # Of a move that damping leaves, unless the interval has run away.
RUNAWAY = 3.0  # Times an interval's least misfit.
OTHERS = 16  # Rows of the data, among whose values the likeliest for a row is sought.


class Moments(NamedTuple):
    mean: Array  # (points, axes)
    covariance: Array  # (points, points)

    def given(self, message: Message) -> "Moments":
        """After a message about the deviation from the mean."""
        root = self.root()
        twisted = message.twist(root)
        spread = root @ twisted.spread
        return Moments(self.mean + root @ twisted.offset, spread @ spread.T)

    def moved(self, flow: Array, factor: Array) -> Array:
        """The covariance of flow x + factor ε."""
        return product(product(flow, self.covariance), flow.T) + product(factor, factor.T)

    def root(self) -> Array:
        return cholesky(self.covariance + jnp.diag(1e-9 * jnp.diagonal(self.covariance) + 1e-100))


class Forecast(NamedTuple):
    """Each node as its ancestors' values predict it, to a Gaussian approximation."""

    mean: Array
    sd: Array
    log_density: Array  # Of its own values.
    miss: Array  # Their distance from the forecast, in SDs of the two together, by the deviance.


class Reference(NamedTuple):
    points: Array  # (nodes, L + 1, n, points, axes)
    forecast: Forecast
    root_precision: Array  # What the data say of the root.


class _Iterate(NamedTuple):
    count: Any
    move: Array  # The largest, in SDs.
    share: Array  # (nodes,): of the way that each interval moves
    moments: Moments
    sound: Moments  # Each interval's last that did not run away.
    misfit: Array  # (nodes,): the least so far
    root_precision: Array


def settle(model: Model, graph: Graph, times: Array) -> Reference:
    """Iterated posterior linearisation (García-Fernández, Svensson and Särkkä, 2017).

    It is damped whenever its moves stop shrinking. Where the drift repels, it can run away. An
    interval that fits the drift much worse than it did before goes back, and then moves slowly.
    """

    def spread(moments: Moments) -> Array:
        points = jax.vmap(jax.vmap(lambda t, m: _points(model, t, m)))(times, moments)
        return points.at[1:, 0].set(points[graph.parent[1:], -1])

    def improve(state: _Iterate) -> _Iterate:
        old = state.moments
        auxiliary = jax.vmap(algebra_of(model.sde).linearise)(times, spread(old))
        filtered = backward(model, graph, times, auxiliary, state.count > 0)
        new = smooth(model, graph, filtered)
        variance = jnp.diagonal(new.covariance, axis1=2, axis2=3).max(axis=1)[:, None, :, None]
        moves = (new.mean - old.mean) ** 2 / (variance + jnp.mean(variance, 0, keepdims=True) / 100)
        move = jnp.sqrt(jnp.max(moves[1:], where=jnp.isfinite(moves[1:]), initial=0))
        misfit = jax.vmap(partial(_misfit, model))(times, filtered.auxiliary, first, new)
        fine = misfit <= RUNAWAY * state.misfit + 1
        slower = jnp.maximum(state.share / 2, jnp.minimum(state.share, LEAST_SHARE))
        share = jnp.where(
            fine, jnp.where(move > STALLED * state.move, slower, state.share), slower / 2
        )

        def toward(t: Array, a: Moments, b: Moments, share: Array) -> Moments:
            return _toward(lambda x: model.sde.holds(t, x), a, b, share)

        moved = jax.vmap(jax.vmap(toward, (0, 0, 0, None)))(times, old, new, share)
        moved, sound = (_choose(fine, a, state.sound) for a in (moved, old))
        least, precision = jnp.minimum(misfit, state.misfit), filtered.earlier.precision[0]
        return _Iterate(state.count + 1, move, share, moved, sound, least, precision)

    def moving(state: _Iterate) -> Array:
        return (state.count < ITERATIONS) & (state.move > SETTLED)

    first, forecast = _filter(model, graph, times)
    ones, nothing = jnp.ones(len(graph)), jnp.zeros_like(first.covariance[0, 0])
    state = _Iterate(0, jnp.asarray(jnp.inf), ones, first, first, jnp.inf * ones, nothing)
    state = jax.lax.while_loop(moving, improve, state)
    moments = _choose(ones * state.move <= SETTLED, state.moments, state.sound)
    return Reference(spread(moments), forecast, state.root_precision)


def _misfit(
    model: Model, times: Array, auxiliary: Auxiliary, prior: Moments, new: Moments
) -> Array:
    """The squared drift that the process misses where its own paths go, in units of the noise."""
    algebra = algebra_of(model.sde)

    def missed(t: Array, auxiliary: Auxiliary, now: Moments) -> Array:
        def at(x: Array) -> Array:
            return (
                algebra.drift(t, x)
                - auxiliary.drift
                - product(auxiliary.jacobian, x - auxiliary.path)
            )

        misses = jax.vmap(at)(now.mean[None] + algebra.arms(now.root(), now.mean.shape[1]))[..., 0]
        return jnp.mean(jnp.where(jnp.isnan(misses), 0, misses) ** 2, axis=0)

    length = times[-1] - times[0]
    reach = jnp.diagonal(prior.covariance, axis1=1, axis2=2).max(axis=0)
    reach += length * jnp.sum(auxiliary.factor**2, axis=2).mean(axis=0) + 1e-100
    total = jnp.sum(jax.vmap(missed)(times, auxiliary, new).mean(axis=0) * length**2 / reach)
    return jnp.where(jnp.isfinite(total + jnp.sum(new.mean)), total, jnp.inf)


def _choose(which: Array, these: Moments, others: Moments) -> Moments:
    return jax.tree.map(lambda a, b: jnp.where(which[:, None, None, None], a, b), these, others)


def _points(model: Model, t: Array, moments: Moments) -> Array:
    """Sigma points, of which those outside the SDE's domain fall back on the mean."""
    mean = moments.mean[None]
    points = mean + algebra_of(model.sde).arms(moments.root(), mean.shape[2])
    return jnp.where(jax.vmap(model.sde.holds, (None, 0))(t, points)[:, None, None], points, mean)


def _toward(allowed: Any, old: Moments, new: Moments, share: Array | float = 1.0) -> Moments:
    """`share` of the way from old to new, or less if the mean would not be allowed there."""
    shares = share * 0.5 ** jnp.arange(5)
    fine = jax.vmap(lambda s: allowed(old.mean + s * (new.mean - old.mean)))(shares)
    fine &= jnp.isfinite(jnp.sum(new.covariance))
    share = shares[jnp.argmax(fine)]
    return jax.tree.map(lambda a, b: jnp.where(fine.any(), a + share * (b - a), a), old, new)


def _pinned(model: Model, node: Graph, moments: Moments) -> Moments:
    known, mean = model.observation.pin(node.row, moments.mean)
    return Moments(mean, moments.covariance * (~known[:, None] & ~known[None]))


def _along(first: Moments, later: Moments, last: Moments) -> Moments:
    return jax.tree.map(
        lambda a, b, c: jnp.concatenate([a[None], b[:-1], c[None]]), first, later, last
    )


def _filter(model: Model, graph: Graph, times: Array) -> tuple[Moments, Forecast]:
    """A sigma-point Kalman filter from the root to each node, with an iterated update there."""
    algebra = algebra_of(model.sde)

    def step(now: Moments, inputs: tuple[Array, Array]) -> tuple[Moments, Any]:
        t, dt = inputs
        auxiliary = algebra.linearise(t[None], _points(model, t, now)[None])
        _, drift, jacobian, factor = (a[0] for a in auxiliary)
        flow = jnp.eye(len(jacobian)) + jacobian * dt
        new = Moments(now.mean + drift * dt, now.moved(flow, factor * jnp.sqrt(dt)))
        new = _toward(lambda x: model.sde.holds(t + dt, x), now, new)
        return new, (new, jacobian, factor)

    def visit(first: Moments, node: Graph, row: tuple[Array, Array]) -> tuple[Moments, Any]:
        times, dt = row
        prior, (later, *noise) = jax.lax.scan(step, first, (times[:-1], jnp.diff(times)))
        jitter = algebra.jitter(model.observation, node.row, noise[0][-1], noise[1][-1], dt)
        last, forecast = updated(model, graph, node, jitter, prior)
        return last, (_along(first, later, last), forecast)

    root = Moments(model.start, jnp.zeros((len(model.start),) * 2))
    return descend(graph, visit, root, (times, graph.last_steps(times)))


def updated(
    model: Model, graph: Graph, node: Graph, jitter: Array, prior: Moments
) -> tuple[Moments, Forecast]:
    """The state after a node's values, by an iterated update, and how `prior` foresaw them."""
    observation, y = model.observation, node.row._replace(jitter=jitter)

    def allowed(x: Array) -> Array:
        return model.sde.holds(node.end, x) & jnp.isfinite(observation.log_density(y, x))

    def update(_: int, now: Moments) -> Moments:
        message = Information.of(observation.near(y, now.mean)).message()
        return _toward(allowed, now, prior.given(message.about(prior.mean - now.mean)))

    last, root = jax.lax.fori_loop(0, observation.newton_steps, update, prior), prior.root()

    # Laplace's approximation, about the updated mean.
    message = Information.of(observation.near(y, last.mean)).message()
    seen = message.matrix @ root
    lower = cholesky(jnp.eye(len(seen)) + seen @ seen.T)
    miss = message.about(prior.mean - last.mean).pull_back(seen, 0 * last.mean, root)
    log_density = (
        observation.log_density(y, last.mean)
        + jnp.sum(message.value**2 - miss.value**2) / 2
        - last.mean.shape[1] * jnp.sum(jnp.log(jnp.diagonal(lower)))
    )
    others = graph.values[np.linspace(0, len(graph) - 1, OTHERS).astype(int)]
    moved = jnp.sum(solve(root, last.mean - prior.mean) ** 2)
    distance = jnp.sqrt(moved + observation.deviance(y, last.mean, others))
    sd = jnp.sqrt(jnp.diagonal(prior.covariance))
    mean, slope = jax.jvp(model.natural, (prior.mean,), (jnp.ones_like(prior.mean),))
    forecast = Forecast(mean, sd * slope[:, 0], log_density, distance)
    return _pinned(model, node, last), forecast


def root_of(model: Model, filtered: Filtered) -> Array:
    """The start or, if that is free, the likeliest."""
    if not model.free_start:
        return model.start
    precision, shift = (a[0] for a in filtered.earlier)
    return filtered.auxiliary.path[0, 0] + jnp.linalg.solve(precision, shift)


def smooth(model: Model, graph: Graph, filtered: Filtered) -> Moments:
    """The auxiliary process's own marginals, given all the data."""

    def step(now: Moments, inputs: tuple[Array, Array, Array, Message]) -> tuple[Moments, Moments]:
        flow, shift, factor, message = inputs
        twisted, mean = message.twist(factor), product(flow, now.mean) + shift
        flow -= product(product(factor, twisted.jacobian), flow)
        mean += product(factor, twisted.offset - product(twisted.jacobian, mean))
        return (Moments(mean, now.moved(flow, product(factor, twisted.spread))),) * 2

    def visit(first: Moments, node: Graph, row: Filtered) -> tuple[Moments, Moments]:
        path, steps = row.auxiliary.path, row.auxiliary.steps(row.times)
        deviation = first._replace(mean=first.mean - path[0])
        last, later = jax.lax.scan(step, deviation, (*steps, row.messages))
        last = _pinned(model, node, last._replace(mean=last.mean + path[-1]))
        return last, _along(first, later._replace(mean=later.mean + path[1:]), last)

    start = root_of(model, filtered)
    return descend(graph, visit, Moments(start, jnp.zeros((len(start),) * 2)), filtered)


def root_effect(graph: Graph, filtered: Filtered, kept: int) -> Array:
    """(points, nodes, kept, points, 1): how independent errors of a free root move those means."""

    def step(effect: Array, inputs: tuple[Array, Array, Array, Message]) -> tuple[Array, Array]:
        flow, _, factor, message = inputs
        moved = flow @ effect
        return (moved - factor @ (message.twist(factor).jacobian @ moved),) * 2

    def visit(first: Array, node: Graph, row: Filtered) -> tuple[Array, Array]:
        last, later = jax.lax.scan(step, first, (*row.auxiliary.steps(row.times), row.messages))
        return last, later[(every := len(later) // kept) - 1 :: every]

    lower = cholesky(filtered.earlier.precision[0])
    found = descend(graph, visit, solve(lower, jnp.eye(len(lower))).T, filtered)
    return jnp.moveaxis(found, 3, 0)[..., None]
