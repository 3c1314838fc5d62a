"""What stays fixed through the rounds: the auxiliary process, and the network's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.interval import Interval
from sdes.numerics.arrays import Vector
from sdes.numerics.pytree import Frame
from sdes.twist import forms
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.learned import Learned
from sdes.twist.linear import LinearTwist, StepTerms

VIEWS = 5  # The features of each coordinate. The last two also serve as directions to push in.
TOGETHER = 8  # Up to this many coordinates are one site of the network.
PROBES = 24  # Points at which the drift's Jacobian is looked at.
LEAST_SD = 0.1  # Of the paths' widest. It keeps the features finite where the paths are pinned.
LEAST_NONLINEARITY = 2.0  # So that a nearly linear drift still leaves the network room.
BETTER_AXES = 1.2  # How much more diagonal other axes must make the Jacobian's changes.


class Features(NamedTuple):
    """All that the network is told about one step. Times are shares of a horizon."""

    remaining: Array  # The time that is left.
    share: Array  # The step's length.
    nonlinearity: Array  # The size of the answer.
    views: Array  # (VIEWS, d)


class TwistTables(Frame):
    """Tables have a row for each time of the interval."""

    path: Array  # (L + 1, d). With the next two, the auxiliary drift.
    drift: Array
    jacobian: Array
    axes: Array  # (m, m): orthogonal directions of the noise, each with a scale of its own
    read: Array  # (d, d): from a change of state to the network's coordinates
    mean: Array  # (L + 1, d): of the trial bridges
    sd: Array  # (L + 1, d): of those bridges, in the network's coordinates
    units: Array  # (2, d): the usual size of the state and of the drift, likewise
    links: Array  # (sites, sites): how strongly the drift couples the network's sites
    nonlinearity: Array  # How much the drift's Jacobian varies, times the horizon.
    trust: Array  # 1, or 0 for the twist alone.
    horizon: Array | None = None  # The unit of time. By default the interval's length.
    centre: Array | None = None  # (d,): the origin of states. By default the bridges' mean.

    @property
    def auxiliary(self) -> Auxiliary:
        path, drift = self.path[..., None], self.drift[..., None]
        return Auxiliary(path, drift, self.jacobian, self.jacobian[..., :0])

    def form(self) -> forms.Plain:
        return forms.Coupled(jnp.asarray(self.links)) if len(self.links) > 1 else forms.Plain()

    def features(self, base: LinearTwist, k: Array, x: Array, terms: StepTerms) -> Features:
        """The state, its place among the trial bridges, its drift, what the twist misses of that,
        and the twist's pull. Each is of a size near 1."""
        interval, (t, dt) = base.interval, base.interval.step(k)
        horizon = interval.length if self.horizon is None else self.horizon
        centre = jnp.mean(self.mean, axis=0) if self.centre is None else self.centre
        mean, sd, share = interval.at(self.mean, t), interval.at(self.sd, t), dt / horizon
        place, drift, missed = jnp.stack([x - mean, terms.drift, terms.missed]) @ self.read.T
        views = [
            (place + self.read @ (mean - centre)) / self.units[0],
            place / sd / 3,
            drift / self.units[1],
            missed * horizon / 4,
            terms.pull / jnp.sqrt(share) / 4,
        ]
        padded = jnp.stack([jnp.pad(a, (0, max(len(x), len(self.axes)) - len(a))) for a in views])
        found = Features((interval.times[-1] - t) / horizon, share, self.nonlinearity, padded)
        return jax.tree.map(lambda a: jnp.asarray(a, self.links.dtype), found)

    def score(self, twist: Learned, k: Array, x: Array) -> Array:
        assert isinstance(twist.base, LinearTwist)
        terms = twist.base.terms(k, x)
        return twist.base.shifted_score(k, x, terms, twist.correction(k, x, terms)[0])


class Probed(NamedTuple):
    """The model along trial bridges of one interval."""

    paths: Any  # (n, L + 1, d)
    factor: Any  # (d, m): the noise halfway
    jacobians: Any  # (PROBES, d, d)
    squares: Any  # (d, d): the mean of f fᵀ


def probe(interval: Interval, auxiliary: Auxiliary, paths: Array) -> Probed:
    sde, times, middle = interval.sde, interval.times, interval.steps // 2
    some = paths[:: max(len(paths) // PROBES, 1)]
    rows = np.linspace(0, interval.steps, PROBES + 2).astype(int)[1:-1]
    points = some[np.arange(PROBES) % len(some), rows]
    jacobians = jax.vmap(jax.jacfwd(sde.ito_drift, 1))(times[rows], points)
    drifts = jax.vmap(jax.vmap(sde.ito_drift), (None, 0))(times, some).reshape(-1, sde.dim)
    factor = interval.noise(times[middle], auxiliary.path[middle, :, 0]).dense()
    drifts = jnp.nan_to_num(drifts)
    return Probed(paths, factor, jacobians, drifts.T @ drifts / len(drifts))


def survey(probes: list[Probed], horizon: float, invertible: bool) -> dict[str, Any]:
    """The fields of `TwistTables` but the auxiliary drift. `mean` and `sd` have one for each probe.

    Args:
        invertible: Whether the noise is square and invertible. The network's coordinates are then
            those in which it is white.
    """
    states = [np.asarray(probed.paths, float) for probed in probes]
    pooled, dim = np.concatenate(states), states[0].shape[2]
    factor = np.nan_to_num(np.asarray(probes[0].factor, float))
    jacobians = np.nan_to_num(np.concatenate([p.jacobians for p in probes], dtype=float))
    axes: Any
    if invertible:
        axes = _axes(np.linalg.solve(factor, jacobians) @ factor)
        # Coordinates that share a network are given the same sense.
        axes = axes * np.where(np.linalg.solve(factor, pooled[0, 0]) @ axes > 0, -1, 1)
        read = np.linalg.inv(factor @ axes) / horizon**0.5
    else:
        spread = pooled.std(axis=(0, 1))
        axes, read = np.eye(factor.shape[1]), np.diag(1 / np.where(spread > 0, spread, 1))
    jacobians = read @ jacobians @ np.linalg.inv(read) * horizon
    drifts = read @ np.mean([p.squares for p in probes], axis=0, dtype=float) @ read.T
    squares = np.stack([(pooled @ read.T).var(axis=(0, 1)), np.abs(np.diagonal(drifts))])
    links: Any = np.zeros((1, 1))
    if invertible and dim > TOGETHER:
        squares[:] = squares.mean(axis=1, keepdims=True)
        links = np.abs(jacobians).mean(axis=0) * (1 - np.eye(dim))
    sd = np.stack([(own @ read.T).std(axis=0) for own in states])
    return {
        "axes": axes,
        "read": read,
        "mean": np.stack([own.mean(axis=0) for own in states]),
        "sd": np.maximum(sd, LEAST_SD * sd.max(axis=1, keepdims=True) + 1e-6),
        "units": np.maximum(np.sqrt(squares), [[1e-6], [1 / horizon]]),
        "links": 2 * links / np.maximum(links.sum(axis=1, keepdims=True), 1),
        "nonlinearity": max(np.sqrt(jacobians.var(axis=0).sum() / dim), LEAST_NONLINEARITY),
        "trust": 1,
    }


def _axes(jacobians: Vector) -> Vector:
    """The directions along which the drift bends independently, if there are such.

    The ideal step's covariance varies as the drift's Jacobian does. A scale for each direction can
    follow it only if the Jacobian's changes are diagonal. Half of them judge the other half.
    """
    changes = np.diff(jacobians + jacobians.mT, axis=0)
    blend = np.tensordot(np.cos(np.arange(0, len(changes), 2)), changes[::2], 1)
    choices = np.eye(len(blend)), np.linalg.eigh(blend)[1]
    own, turned = (np.sum(np.sum(a * (changes[1::2] @ a), axis=1) ** 2) for a in choices)
    return choices[int(turned > BETTER_AXES * own)]
