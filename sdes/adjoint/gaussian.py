"""The Gaussian fitted to the adjoint cloud at each time, given the end point where that varies."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.cloud import Cloud
from sdes.model.ends import Point
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.numerics.pytree import Frame

MAX_CORRELATED = 256  # Past this dimension, the fit is diagonal: a table of L d² is too large.


class Fit(Frame):
    """The cloud's moments, with a row for each grid time."""

    mean: Array
    variance: Array
    decorrelate: Array | None = None
    # Where the end y varies, the mean is `mean` + `slope` (y − `end_mean`).
    slope: Array | None = None
    end_mean: Array | None = None
    end_variance: Array | None = None


class Gaussian(NamedTuple):
    """N(mean, (WᵀW)⁻¹), with the whitening W = decorrelate · diag(1/sd)."""

    mean: Array
    sd: Array
    decorrelate: Array | None

    def whiten(self, v: Array) -> Array:
        """Wv"""
        return v / self.sd if self.decorrelate is None else self.decorrelate @ (v / self.sd)

    def pull_back(self, v: Array) -> Array:
        """Wᵀv: a score in whitened coordinates, as a score in x."""
        return (v if self.decorrelate is None else v @ self.decorrelate) / self.sd

    def score(self, x: Array) -> Array:
        return self.pull_back(self.whiten(self.mean - x))


def at(problem: Problem, frame: Fit, t: Array, y: Array) -> Gaussian:
    """The fit at any time up to the horizon, for the end point y."""
    mean = problem.at(frame.mean, t)
    if frame.slope is not None and frame.end_mean is not None:
        mean += problem.at(frame.slope, t) @ (y - frame.end_mean)
    decorrelate = None if frame.decorrelate is None else problem.at(frame.decorrelate, t)
    return Gaussian(mean, jnp.sqrt(problem.at(frame.variance, t)), decorrelate)


def expected_end(problem: Problem, frame: Fit, t: Array, x: Array, atoms: Array) -> Array:
    """E[y | x] if y is one of `atoms`. The fit's score at this y is that of the whole mixture."""
    assert frame.slope is not None and frame.end_mean is not None
    fit = at(problem, frame, t, frame.end_mean)
    slope = jax.vmap(fit.whiten, 1, 1)(problem.at(frame.slope, t))
    offsets = atoms - frame.end_mean[None]
    pulls = offsets @ (fit.whiten(x - fit.mean) @ slope)
    sizes = jnp.sum((offsets @ (slope.T @ slope)) * offsets, axis=1)
    return jax.nn.softmax(pulls - sizes / 2) @ atoms


def fit(problem: Problem, clouds: Iterable[Cloud]) -> Fit:
    """Tables of the weighted moments of the clouds, with the noise in correlations shrunk away."""
    dim, end = problem.sde.dim, problem.end
    pinned = not end.weighted or end.law.atoms() is not None
    regress = pinned and not end.is_point
    full = regress or dim <= MAX_CORRELATED
    mean, cov, count = _pooled(clouds, regress, full)
    slope = end_mean = end_variance = None
    if regress:  # The moments are those of (x − y, y), which keeps precision near the end.
        cross, ends = cov[:, :dim, dim:], cov[:, dim:, dim:]
        units = np.sqrt(np.diagonal(ends, axis1=1, axis2=2))[:, None]
        units = np.where(units > 1e-6 * np.abs(mean[:, None, dim:]), units, np.inf)
        slope = (cross / units) @ np.linalg.pinv(ends / units / units.mT, rcond=1e-4) / units
        end_mean = mean[-1, dim:]
        mean = mean[:, :dim] + end_mean + np.einsum("lij,lj->li", slope, end_mean - mean[:, dim:])
        cov = cov[:, :dim, :dim] - slope @ cross.mT
        slope, end_variance = slope + np.eye(dim), np.diagonal(ends[-1])
    elif isinstance(end.law, Point):
        mean[-1] = end.law.value
    variance = np.diagonal(cov, axis1=1, axis2=2) if full else cov
    # A coordinate without noise of its own has no spread in the first step.
    floor = 1e-10 * np.minimum(variance.max(axis=0), 1e4 * variance[max(len(variance) - 4, 0)])
    variance = np.maximum(variance, np.where(floor > 0, floor, 1))
    decorrelate = _decorrelation(cov, variance, count) if full else None
    if pinned:
        variance[-1] = 0
    put = jax.device_put
    return Fit(
        mean=put(mean),
        variance=put(variance),
        decorrelate=put(decorrelate),
        slope=put(slope),
        end_mean=put(end_mean),
        end_variance=put(end_variance),
    )


def _pooled(clouds: Iterable[Cloud], regress: bool, full: bool) -> tuple[Vector, Vector, Vector]:
    """The mean, covariance and effective number of independent points at each time."""

    @light_jit
    def moments(cloud: Cloud) -> tuple[Array, Array, Array]:
        def at_time(k: Array) -> tuple[Array, Array, Array]:
            x, origins = cloud.paths[:, k], cloud.origins[:, k]
            w = jax.nn.softmax(cloud.log_weights[:, k])
            if regress:
                x = jnp.concatenate([x - cloud.ends[origins], cloud.ends[origins]], axis=1)
            mean = jnp.sum(w[:, None] * x, axis=0)
            v = (x - mean[None]) * jnp.sqrt(w)[:, None]
            families = jax.ops.segment_sum(w, origins, len(cloud.ends))
            return mean, v.T @ v if full else jnp.sum(v**2, axis=0), 1 / jnp.sum(families**2)

        return jax.lax.map(at_time, jnp.arange(cloud.paths.shape[1]))

    means, cov, count = [], np.zeros(()), np.zeros(())
    for cloud in clouds:
        part = [np.asarray(a, float) for a in moments(cloud)]
        means.append(part[0])
        cov, count = cov + part[1], count + part[2]
    mean = np.mean(means, axis=0)
    between = np.stack(means, axis=1) - mean[:, None]
    cov = cov + (between.mT @ between if full else np.sum(between**2, axis=1))
    return mean, cov / len(means), count


def _decorrelation(cov: Vector, variance: Vector, count: Vector) -> Vector | None:
    """The inverse root of each correlation matrix, or None if no correlation stands out.

    A correlation r estimated from n points has variance (1 − r²)²/n. The matrix is shrunk toward
    the identity by the share of its size that this explains (Schäfer and Strimmer, 2005).
    """
    dim, sd = cov.shape[1], np.sqrt(variance)
    off = (1 - np.eye(dim)) * np.clip(cov / sd[:, None] / sd[:, :, None], -1, 1)
    noise = (np.sum((1 - off**2) ** 2, axis=(1, 2)) - dim) / count
    keep = np.maximum(1 - noise / np.maximum(np.sum(off**2, axis=(1, 2)), 1e-30), 0)
    if dim == 1 or np.median(keep[:-1]) < 0.5:
        return None
    correlation = np.eye(dim) + keep[:, None, None] * off
    correlation[-1] = correlation[-2]
    values, vectors = np.linalg.eigh(correlation)
    return vectors / np.sqrt(np.maximum(values, 1e-5))[:, None] @ vectors.mT
