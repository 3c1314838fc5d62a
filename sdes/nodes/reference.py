"""Where to linearise: Gaussian approximations of the hidden path, found without sampling.

A forward Kalman filter gives the first. Then the stand-in is fitted to the current Gaussians and
smoothed, over and over. The weights correct whatever is left, so none of this need be exact.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.nodes.backward import Twist, backward
from sdes.nodes.graph import Nodes, descend
from sdes.nodes.model import Model, last_steps
from sdes.nodes.seen import Density
from sdes.triangular import cholesky, product
from sdes.twist.linear import Linear
from sdes.twist.message import Message

_ITERATIONS, _SETTLED = 24, 0.1  # The latter is the largest move, in SDs.


class Moments(NamedTuple):
    mean: Array  # (points, axes)
    covariance: Array  # (points, points)

    def given(self, message: Message) -> "Moments":
        """After a message about the deviation from the mean."""
        root = self.root()
        kick = message.twist(root)
        spread = root @ kick.spread
        return Moments(self.mean + root @ kick.offset, spread @ spread.T)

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
    miss: Array  # Their distance from the forecast, in SDs of the two together.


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


def settle(model: Model, nodes: Nodes, times: Array) -> Reference:
    """Iterated posterior linearisation, damped whenever its moves stop shrinking.

    Where the drift repels, it can run away. An interval whose stand-in fits the drift much worse
    than an earlier one did goes back, and then moves more slowly.
    """

    def spread(moments: Moments) -> Array:
        points = jax.vmap(jax.vmap(lambda t, m: _points(model, t, m)))(times, moments)
        return points.at[1:, 0].set(points[nodes.parent[1:], -1])

    def improve(state: _Iterate) -> _Iterate:
        old = state.moments
        twist = backward(model, nodes, times, spread(old), state.count > 0)
        new = _smooth(model, nodes, twist)
        variance = jnp.diagonal(new.covariance, axis1=2, axis2=3).max(axis=1)[:, None, :, None]
        moves = (new.mean - old.mean) ** 2 / (variance + jnp.mean(variance, 0, keepdims=True) / 100)
        move = jnp.sqrt(jnp.max(moves[1:], where=jnp.isfinite(moves[1:]), initial=0))
        misfit = jax.vmap(partial(_misfit, model))(times, twist.linear, first, new)
        fine = misfit <= 3 * state.misfit + 1
        slower = jnp.maximum(state.share / 2, jnp.minimum(state.share, 0.2))
        share = jnp.where(fine, jnp.where(move > 0.9 * state.move, slower, state.share), slower / 2)

        def toward(t: Array, a: Moments, b: Moments, share: Array) -> Moments:
            return _toward(lambda x: model.holds(t, x), a, b, share)

        moved = jax.vmap(jax.vmap(toward, (0, 0, 0, None)))(times, old, new, share)
        moved, sound = (_choose(fine, a, state.sound) for a in (moved, old))
        least, precision = jnp.minimum(misfit, state.misfit), twist.earlier.precision[0]
        return _Iterate(state.count + 1, move, share, moved, sound, least, precision)

    def moving(state: _Iterate) -> Array:
        return (state.count < _ITERATIONS) & (state.move > _SETTLED)

    first, forecast = _filter(model, nodes, times)
    ones, nothing = jnp.ones(len(nodes)), jnp.zeros_like(first.covariance[0, 0])
    state = _Iterate(0, jnp.asarray(jnp.inf), ones, first, first, jnp.inf * ones, nothing)
    state = jax.lax.while_loop(moving, improve, state)
    moments = _choose(ones * state.move <= _SETTLED, state.moments, state.sound)
    return Reference(spread(moments), forecast, state.root_precision)


def _misfit(model: Model, times: Array, linear: Linear, prior: Moments, new: Moments) -> Array:
    """The squared drift that a stand-in misses where its own paths go, in units of the noise."""
    if model.is_shape:
        return jnp.zeros(())

    def missed(t: Array, linear: Linear, now: Moments) -> Array:
        def at(x: Array) -> Array:
            return model.drift(t, x) - linear.drift - product(linear.slope, x - linear.path)

        arms = now.root().T[..., None] * min(len(now.mean), 4) ** 0.5
        misses = jax.vmap(at)(now.mean[None] + jnp.concatenate([arms, -arms]))[..., 0]
        return jnp.mean(jnp.where(jnp.isnan(misses), 0, misses) ** 2, axis=0)

    length = times[-1] - times[0]
    reach = jnp.diagonal(prior.covariance, axis1=1, axis2=2).max(axis=0)
    reach += length * jnp.sum(linear.factor**2, axis=2).mean(axis=0) + 1e-100
    total = jnp.sum(jax.vmap(missed)(times, linear, new).mean(axis=0) * length**2 / reach)
    return jnp.where(jnp.isfinite(total + jnp.sum(new.mean)), total, jnp.inf)


def _choose(which: Array, these: Moments, others: Moments) -> Moments:
    return jax.tree.map(lambda a, b: jnp.where(which[:, None, None, None], a, b), these, others)


def _points(model: Model, t: Array, moments: Moments) -> Array:
    """Sigma points, of which those outside the SDE's domain fall back on the mean."""
    mean = moments.mean[None]
    if model.is_shape:
        return mean
    arms = moments.root().T[..., None] * min(len(moments.mean), 4) ** 0.5
    points = mean + jnp.concatenate([arms, -arms])
    return jnp.where(jax.vmap(model.holds, (None, 0))(t, points)[:, None, None], points, mean)


def _toward(allowed: Any, old: Moments, new: Moments, share: Array | float = 1.0) -> Moments:
    """`share` of the way from old to new, or less if the mean would not be allowed there."""
    shares = share * 0.5 ** jnp.arange(5)
    fine = jax.vmap(lambda s: allowed(old.mean + s * (new.mean - old.mean)))(shares)
    fine &= jnp.isfinite(jnp.sum(new.covariance))
    share = shares[jnp.argmax(fine)]
    return jax.tree.map(lambda a, b: jnp.where(fine.any(), a + share * (b - a), a), old, new)


def _pinned(model: Model, node: Nodes, moments: Moments) -> Moments:
    known, mean = model.seen.pin(node, moments.mean)
    return Moments(mean, moments.covariance * (~known[:, None] & ~known[None]))


def _along(first: Moments, later: Moments, last: Moments) -> Moments:
    return jax.tree.map(
        lambda a, b, c: jnp.concatenate([a[None], b[:-1], c[None]]), first, later, last
    )


def _filter(model: Model, nodes: Nodes, times: Array) -> tuple[Moments, Forecast]:
    def step(now: Moments, inputs: tuple[Array, Array]) -> tuple[Moments, Any]:
        t, dt = inputs
        linear = model.stand_in(t[None], _points(model, t, now)[None])
        _, drift, slope, factor = (a[0] for a in linear)
        flow = jnp.eye(len(slope)) + slope * dt
        new = Moments(now.mean + drift * dt, now.moved(flow, factor * jnp.sqrt(dt)))
        new = _toward(lambda x: model.holds(t + dt, x), now, new)
        return new, (new, slope, factor)

    def visit(first: Moments, node: Nodes, row: tuple[Array, Array]) -> tuple[Moments, Any]:
        times, dt = row
        prior, (later, slopes, factors) = jax.lax.scan(step, first, (times[:-1], jnp.diff(times)))
        blur = model.blur(slopes[-1], factors[-1], dt)

        def allowed(x: Array) -> Array:
            return model.holds(node.end, x) & jnp.isfinite(model.seen.log_density(node, x, blur))

        def update(_: int, now: Moments) -> Moments:
            message = model.seen.near(node, now.mean, blur).message()
            return _toward(allowed, now, prior.given(message.about(prior.mean - now.mean)))

        last = jax.lax.fori_loop(0, 12 if isinstance(model.seen, Density) else 2, update, prior)

        # Laplace's approximation, about the updated mean.
        message = model.seen.near(node, last.mean, blur).message()
        seen = message.matrix @ prior.root()
        lower = cholesky(jnp.eye(len(seen)) + seen @ seen.T)
        miss = message.about(prior.mean - last.mean).pull_back(seen, 0 * last.mean, prior.root())
        log_density = (
            model.seen.log_density(node, last.mean, blur)
            + jnp.sum(message.value**2 - miss.value**2) / 2
            - last.mean.shape[1] * jnp.sum(jnp.log(jnp.diagonal(lower)))
        )
        sd = jnp.sqrt(jnp.diagonal(prior.covariance))
        forecast = Forecast(prior.mean, sd, log_density, jnp.linalg.norm(miss.value))
        last = _pinned(model, node, last)
        return last, (_along(first, later, last), forecast)

    root = Moments(model.start, jnp.zeros((len(model.start),) * 2))
    return descend(nodes, visit, root, (times, last_steps(nodes, times)))


def _smooth(model: Model, nodes: Nodes, twist: Twist) -> Moments:
    """The stand-in's own marginals, given all the data."""

    def step(now: Moments, inputs: tuple[Array, Array, Array, Message]) -> tuple[Moments, Moments]:
        flow, shift, factor, message = inputs
        kick, mean = message.twist(factor), product(flow, now.mean) + shift
        flow -= product(product(factor, kick.slope), flow)
        mean += product(factor, kick.offset - product(kick.slope, mean))
        return (Moments(mean, now.moved(flow, product(factor, kick.spread))),) * 2

    def visit(first: Moments, node: Nodes, row: Twist) -> tuple[Moments, Moments]:
        path, steps = row.linear.path, row.linear.steps(row.times)
        deviation = first._replace(mean=first.mean - path[0])
        last, later = jax.lax.scan(step, deviation, (*steps, row.messages))
        last = _pinned(model, node, last._replace(mean=last.mean + path[-1]))
        return last, _along(first, later._replace(mean=later.mean + path[1:]), last)

    start = model.start
    if model.free_start:
        precision, shift = (a[0] for a in twist.earlier)
        start = twist.linear.path[0, 0] + jnp.linalg.solve(precision, shift)
    return descend(nodes, visit, Moments(start, jnp.zeros((len(start),) * 2)), twist)
