"""The Euler steps of a flow, twisted toward a shape that is seen exactly or with an error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.ends import Observed
from sdes.model.flow import Flow, ShapeSDE, definite
from sdes.model.noise import Noise, Triangular
from sdes.model.observations import Gaussian
from sdes.model.problem import Problem
from sdes.numerics.compiling import on_cpu
from sdes.numerics.triangular import cholesky, invert, solve
from sdes.twist.geodesic import NODES, Aim, Way, aim
from sdes.twist.protocol import AffineTwist

SETTLING = 40  # Improvements of the way from the start, which begins as a straight line.
# The most numbers in the n × n matrices of the paths that step at once: a CPU's cache holds few.
AT_ONCE, AT_ONCE_ON_GPU = 2**14, 2**24


class StepTerms(NamedTuple):
    aim: Aim
    root: Array  # L, the factor of the step's own covariance
    later: Array  # R, the factor of the end's covariance after the step


class GeodesicTwist(AffineTwist[StepTerms]):
    """x′ = x + L (Lᵀp + W w). The flow has no drift.

    p is the momentum of the way from x to the end. W shrinks the noise as the end's covariance
    RRᵀ asks: with SSᵀ = LLᵀ + RRᵀ it is I − LᵀS⁻ᵀ(S + R)⁻¹L, whose determinant is |R|/|S|
    (Andrews, 1968). So L is never inverted, and may be nearly singular.

    Args:
        route: A way for each of the problem's times, from which that of any x is found.
    """

    _static = (*AffineTwist._static, "sd")

    def __init__(self, problem: Problem, route: Way, times: Array) -> None:
        assert isinstance(problem.sde, ShapeSDE)
        self.interval = problem.interval(times)
        self.sde = problem.sde
        self.route = route
        self.end = self.sde.points(jnp.asarray(problem.point))
        self.sd = error_of(problem)
        self.together = max((AT_ONCE if on_cpu() else AT_ONCE_ON_GPU) // len(self.end) ** 2, 1)

    def terms(self, k: Array, x: Array) -> StepTerms:
        first, found = self.look(k, x)
        return StepTerms(found, cholesky(first), cholesky(found.later))

    def look(self, k: Array, x: Array, way: Way | None = None) -> tuple[Array, Aim]:
        """The step's covariance, and the way on from x."""
        times, (t, dt), points = self.interval.times, self.interval.step(k), self.sde.points(x)
        first = Flow(self.sde.kernel, points).matrix() * dt
        first = definite(first) if self.sd else first
        way = way or Way(*(self.interval.at(table, t) for table in self.route))
        left = times[-1] - times[k + 1]
        return first, aim(self.sde.kernel, self.sd, points, self.end, first, dt, left, way)

    def step(self, k: Array, x: Array, terms: StepTerms, w: Array) -> tuple[Array, Array]:
        root, lower, w = terms.root, terms.aim.lower, w.reshape(self.end.shape)
        taken = terms.aim.upper @ solve(lower + terms.later, root @ w)
        noise = w + ((terms.aim.momentum - taken).T @ root).T
        log_det = w.shape[1] * jnp.sum(jnp.log(jnp.diagonal(terms.later) / jnp.diagonal(lower)))
        return x + (root @ noise).ravel(), log_det - jnp.sum(noise**2) / 2

    def invert_step(self, k: Array, x: Array, terms: StepTerms, new: Array) -> Array:
        root = terms.root
        w = solve(root, (new - x).reshape(self.end.shape)) - root.T @ terms.aim.momentum
        given = invert(terms.aim.lower + terms.later).T @ solve(terms.later, root @ w)
        return (w + root.T @ given).ravel()

    def score(self, k: Array, x: Array) -> Array:
        return self.look(k, x)[1].momentum.ravel()

    def log_h(self, k: Array, xs: Array, alive: Array) -> Array:
        levels = self.each(lambda x: self.look(k, x)[1].level, xs)
        return jnp.nan_to_num(levels - jnp.nanmedian(levels), nan=0, posinf=0, neginf=0)

    def last_noise(self, t: Array, x: Array) -> Noise:
        if not self.sd:
            return self.interval.noise(t, x)
        matrix = Flow(self.sde.kernel, self.sde.points(x)).matrix()
        return Triangular(cholesky(definite(matrix)), self.end.shape[1])


def error_of(problem: Problem) -> float:
    """The SD with which the end is seen."""
    law = problem.end.law
    seen = law.observation if isinstance(law, Observed) else None
    return float(np.asarray(seen.sd)) if isinstance(seen, Gaussian) else 0.0


def likeliest(problem: Problem) -> tuple[Array, Way]:
    """The bridge that meets no noise, and its way on from each time: (L + 1, ...)."""
    assert isinstance(problem.sde, ShapeSDE)
    straight = Way(*jnp.zeros((2, NODES, *problem.sde.base.shape)))
    twist = GeodesicTwist(problem, straight, problem.times)

    def step(state: tuple[Array, Way], k: Array) -> tuple[tuple[Array, Way], tuple[Array, Way]]:
        x, way = state
        first, found = twist.look(jnp.maximum(k, 0), x, way)
        way = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found.way)
        return (x + jnp.nan_to_num(first @ found.momentum).ravel() * (k >= 0), way), (x, way)

    steps = jnp.arange(-SETTLING, problem.steps)
    last, rows = jax.lax.scan(step, (jnp.asarray(problem.start), straight), steps)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[SETTLING:], b[None]]), rows, last)
