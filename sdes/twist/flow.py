"""The Euler steps of a flow, twisted toward a shape that is seen exactly or with an error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.ends import Vector
from sdes.flow import Digitised, Flow, ShapeSDE, definite
from sdes.problem import Problem
from sdes.triangular import cholesky, invert, solve
from sdes.twist.geodesic import NODES, Aim, Way, aim

SETTLING = 40  # Improvements of the way from the start, which begins as a straight line.


class Lean(NamedTuple):
    """What a step from one state knows before its noise is drawn."""

    aim: Aim
    root: Array  # L, the factor of the step's own covariance
    later: Array  # R, the factor of the end's covariance after the step


class FlowTwist:
    """x′ = x + L (Lᵀp + W w) on one time grid, for any w. The flow has no drift.

    p is the momentum of the way from x to the end. W shrinks the noise as the end's covariance
    RRᵀ asks: with SSᵀ = LLᵀ + RRᵀ it is I − LᵀS⁻ᵀ(S + R)⁻¹L, whose determinant is |R|/|S|
    (Andrews's square root). So L is never inverted, and may be nearly singular.

    `route` holds a way for each of the problem's times, from which that of any x is found.
    """

    def __init__(self, problem: Problem, route: Way, times: Array) -> None:
        assert isinstance(problem.sde, ShapeSDE)
        self.problem, self.sde, self.route = problem, problem.sde, route
        self.times, (end, self.sd) = jnp.asarray(times), end_of(problem)
        self.end = self.sde.points(jnp.asarray(end))

    def lean(self, k: Array, x: Array) -> Lean:
        first, found = self.look(k, x)
        return Lean(found, cholesky(first), cholesky(found.later))

    def look(self, k: Array, x: Array, way: Way | None = None) -> tuple[Array, Aim]:
        """The step's covariance, and the way on from x."""
        t, then, kernel = self.times[k], self.times[k + 1], self.sde.kernel
        points, dt = self.sde.points(x), then - t
        first = Flow(kernel, points).matrix() * dt
        first = definite(first) if self.sd else first
        way = way or Way(*(self.problem.at(table, t) for table in self.route))
        left = self.problem.horizon - then
        return first, aim(kernel, self.sd, points, self.end, first, dt, left, way)

    def step(self, k: Array, x: Array, lean: Lean, w: Array) -> tuple[Array, Array]:
        """The next state, and its log weight but for the density of w."""
        root, lower, w = lean.root, lean.aim.lower, w.reshape(self.end.shape)
        taken = lean.aim.upper @ solve(lower + lean.later, root @ w)
        whole = w + ((lean.aim.momentum - taken).T @ root).T
        log_det = w.shape[1] * jnp.sum(jnp.log(jnp.diagonal(lean.later) / jnp.diagonal(lower)))
        return x + (root @ whole).ravel(), log_det - jnp.sum(whole**2) / 2

    def shake(self, k: Array, x: Array, lean: Lean, new: Array) -> Array:
        """The w that takes the step from x to `new`."""
        root = lean.root
        w = solve(root, (new - x).reshape(self.end.shape)) - root.T @ lean.aim.momentum
        given = invert(lean.aim.lower + lean.later).T @ solve(lean.later, root @ w)
        return (w + root.T @ given).ravel()


def end_of(problem: Problem) -> tuple[Vector, float]:
    """The end that was seen, and the SD of its error."""
    law = problem.end.law
    return (law.value, law.sd) if isinstance(law, Digitised) else (problem.point, 0.0)


def likeliest(problem: Problem) -> tuple[Array, Way]:
    """The bridge that meets no noise, and its way on from each time: (L + 1, ...)."""
    assert isinstance(problem.sde, ShapeSDE)
    straight = Way(*jnp.zeros((2, NODES, *problem.sde.base.shape)))
    twist = FlowTwist(problem, straight, problem.times)

    def step(state: tuple[Array, Way], k: Array) -> tuple[tuple[Array, Way], tuple[Array, Way]]:
        x, way = state
        first, found = twist.look(jnp.maximum(k, 0), x, way)
        way = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found.way)
        return (x + jnp.nan_to_num(first @ found.momentum).ravel() * (k >= 0), way), (x, way)

    steps = jnp.arange(-SETTLING, problem.steps)
    last, rows = jax.lax.scan(step, (jnp.asarray(problem.start), straight), steps)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[SETTLING:], b[None]]), rows, last)
