"""The bridge of a one- or two-dimensional SDE, by Chapman–Kolmogorov quadrature on a grid.

Sums over nodes about one of a short step's standard deviations apart integrate it almost exactly.
Every term is positive, so the tails that a rare bridge crosses keep their relative accuracy.
Nothing here uses the adjoint.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.sparse import csr_array

from sdes.model.ends import Law
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.calculus import over_axes
from sdes.reference.steps import Steps, in_own_precision
from sdes.reference.truth import Truth

REACH = 6.0  # Standard deviations that a step's stencil spans on each side.
MAX_ENTRIES = 40_000_000
MAX_UNRESOLVED = 0.01
MAX_GAP = 0.1  # From a grid of half the steps, which is about three times the error.


class Unsolvable(ValueError):
    """The grid that this problem needs is too large, or does not resolve it."""


class Solution(NamedTuple):
    nodes: Vector  # (N, d)
    marginals: Vector  # (L, N): the bridge's probabilities at the grid times before the horizon
    scores: Vector  # (L, N, d)
    log_density: float

    def truth(self, seed: int, n: int, y: Vector) -> Truth:
        """n nodes at each time, at evenly spaced quantiles of the bridge."""
        levels = (np.arange(n) + np.random.default_rng(seed).uniform()) / n
        chosen = np.stack([np.searchsorted(np.cumsum(p), levels * p.sum()) for p in self.marginals])
        scores = np.take_along_axis(self.scores, chosen[..., None], axis=1)
        return Truth(*jax.device_put((self.nodes[chosen], np.tile(y, (n, 1)), scores)))


def solve(problem: Problem, law: Law, visited: Vector, backward: bool = False) -> Solution:
    """The bridge to `law`, as a likelihood, on a box around the paths `visited` (n, L + 1, d).

    The box grows until the bridge keeps clear of its sides, so the paths need only be rough. It
    declines unless its steps keep their mass where the bridge goes, and a second grid agrees. With
    `backward`, the rows run from the horizon down, and hold the scores ∇log p(0, start; t, ·).
    """
    if problem.sde.dim > 2 or problem.is_degenerate:
        raise Unsolvable("it needs one or two dimensions, each with noise of its own")
    substeps = 8 if problem.sde.dim == 1 else 2
    low, high = np.quantile(visited, [0.001, 0.999], axis=0)
    low, high, margin = low.min(axis=0), high.max(axis=0), (high - low).max(axis=0) / 2
    sde, law, distance = in_own_precision(problem.sde, law)
    problem = replace(problem, sde=sde)
    with jax.enable_x64():
        steps = Steps(problem.sde, law, problem.start, distance)

        def grid_of(substeps: int, box: tuple[Vector, Vector]) -> _Grid:
            axes = _axes(problem, visited, *box, problem.dt / substeps)
            return _Grid(problem, steps, substeps, axes)

        for growth in (1, 2, 4):
            box = low - growth * margin, high + growth * margin
            solution = (grid := grid_of(substeps, box)).solve(backward)
            if solution.marginals[:, grid.rim].sum(axis=1).max() < 1e-4:
                break
        else:
            raise Unsolvable("the bridge reaches the sides of every box that was tried")
        if grid.unresolved(solution) > MAX_UNRESOLVED:
            raise Unsolvable("the bridge goes where the noise is too small for its nodes")
        second = grid_of(substeps // 2, box)
        if (gap := abs(second.log_density() - solution.log_density)) > MAX_GAP:
            raise Unsolvable(f"two grids differ by {gap:.2g} in the log density")
    return solution


def _axes(problem: Problem, visited: Vector, low: Vector, high: Vector, dt: float) -> list[Vector]:
    """The nodes along each axis, one of a step's narrowest standard deviations apart.

    They crowd where the noise is small, and the start is one of them.
    """

    @jax.jit
    @jax.vmap
    def widths(path: Array) -> Array:
        def at(t: Array, x: Array) -> Array:
            root = problem.sde.noise(t, x).root()
            width = (over_axes(lambda e: e @ root.precision(e), x) / dt) ** -0.5
            return jnp.where(problem.sde.contains(x) & jnp.isfinite(width), width, jnp.inf)

        return jax.vmap(at)(problem.times, path).min(axis=0)

    paths, axes = np.asarray(visited[:512], float), []
    floor = np.quantile(widths(paths), 0.1, axis=0, method="lower") / 2
    for i, start in enumerate(problem.start):
        line, probes = np.linspace(low[i], high[i], 512), np.repeat(paths[:1], 512, axis=0)
        probes[..., i] = line[:, None]
        width = np.maximum(np.asarray(widths(probes))[:, i], floor[i])
        inside = np.isfinite(width)
        if not inside.any():
            raise Unsolvable("the model is not finite on it")
        line, width = line[inside], width[inside]
        count = cumulative_trapezoid(1 / width, line, initial=0)
        _afford(count[-1] * problem.steps)
        count -= np.interp(start, line, count)
        marks = np.arange(math.floor(count[0]) - 3, math.ceil(count[-1]) + 4)
        axes.append(make_interp_spline(count, line, k=1)(marks))
    return axes


def _afford(entries: float) -> None:
    if not entries <= MAX_ENTRIES:
        raise Unsolvable("the noise is too small or too uneven for a grid that fits in memory")


def _slope(logs: Vector, nodes: Vector, axis: int) -> Vector:
    """Central differences, exact for the quadratic that log p nearly is; one-sided at an edge."""
    logs = np.moveaxis(logs, axis, -1)
    central = np.gradient(logs, nodes, axis=-1)
    steps = np.diff(logs) / np.diff(nodes)
    for side in (np.append(steps, steps[..., -1:], -1), np.append(steps[..., :1], steps, -1)):
        central = np.where(np.isfinite(central), central, side)
    return np.moveaxis(np.where(np.isfinite(central), central, 0), -1, axis)


class _Grid:
    def __init__(self, problem: Problem, steps: Steps, substeps: int, axes: list[Vector]) -> None:
        self.problem, self.steps, self.substeps, self.axes = problem, steps, substeps, axes
        self.dt, self.shape = problem.dt / substeps, tuple(map(len, axes))
        _afford(math.prod(self.shape) * max((2 * REACH) ** len(axes), problem.steps))
        index = np.indices(self.shape).reshape(len(axes), -1)
        self.nodes = np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], axis=1)
        self.cells = np.stack([np.gradient(a)[i] for a, i in zip(axes, index, strict=True)], axis=1)
        self.rim = np.any((index.T < 2) | (np.array(self.shape) - 2 <= index.T), axis=1)
        self.origin = self._nearest(problem.start)
        self._matrix: csr_array | None = None
        self._leaks = np.zeros(len(self.nodes))  # How far each node's step is from keeping mass.

    def log_density(self) -> float:
        likelihoods, level = self._likelihoods()
        return math.log(likelihoods[0, self.origin]) + level

    def _likelihoods(self) -> tuple[Vector, float]:
        """Those of the end at each grid time, and the logarithm of their unit."""
        last = self.problem.steps * self.substeps - 1
        log_h, rows = self.steps.last(last * self.dt, self.dt, self.nodes), []
        level = float(log_h.max())
        h = np.exp(log_h - level)
        for k in range(last, -1, -1):
            if k < last:
                h = self._transition(k) @ h
            if k % self.substeps == 0:
                rows.append(h)
        likelihoods = np.stack(rows[::-1])
        if not likelihoods[0, self.origin] > 1e-250:
            raise Unsolvable("the end is too unlikely from the start")
        return likelihoods, level

    def solve(self, backward: bool) -> Solution:
        likelihoods, level = self._likelihoods()
        reached, p = [], np.zeros(len(self.nodes))
        p[self.origin] = 1
        for k in range(self.problem.steps * self.substeps):
            if k % self.substeps == 0:
                reached.append(p)
            p = p @ self._transition(k)
        joint, fields = np.stack(reached) * likelihoods, likelihoods
        if backward:
            end = np.asarray(self.steps.law.draw(jax.random.key(0), 1))
            joint = np.vstack([np.arange(len(p)) == self._nearest(end), joint[:0:-1]])
            fields = np.stack([p, *reached[:0:-1]]) / self.cells.prod(axis=1)
        with np.errstate(all="ignore"):
            logs = np.log(fields).reshape(-1, *self.shape)
            slopes = [_slope(logs, axis, i + 1) for i, axis in enumerate(self.axes)]
        scores = np.stack(slopes, axis=-1).reshape(len(logs), *self.nodes.shape)
        log_density = math.log(likelihoods[0, self.origin]) + level
        return Solution(self.nodes, joint / joint.sum(axis=1, keepdims=True), scores, log_density)

    def unresolved(self, solution: Solution) -> float:
        """The share of the bridge's time that it spends where a step's mass is off by a tenth."""
        return float(np.mean(solution.marginals @ (self._leaks > 0.1)))

    def _nearest(self, x: Vector) -> int:
        return int(np.argmin(np.sum(((self.nodes - x) / self.cells) ** 2, axis=1)))

    def _transition(self, k: int) -> csr_array:
        """The probabilities of moving between nodes in the k-th short step."""
        if self._matrix is not None and self.steps.timeless:
            return self._matrix
        mean, cov, valid = self.steps.moments(k * self.dt, self.dt, self.nodes)
        reach = REACH * np.sqrt(np.diagonal(cov, axis1=1, axis2=2)) / self.cells
        half = np.ceil(np.quantile(reach[valid], 0.99, axis=0)).astype(int)
        _afford(len(mean) * float(np.prod(2 * half + 1)))
        offsets = np.indices(2 * half + 1).reshape(len(half), -1) - half[:, None]
        centres = [np.searchsorted(axis, m) for axis, m in zip(self.axes, mean.T, strict=True)]
        targets = np.array(centres)[:, :, None] + offsets[:, None]
        columns = np.ravel_multi_index(tuple(targets), self.shape, mode="clip")
        gaps = self.nodes[columns] - mean[:, None]
        logs = -np.einsum("nki,nki->nk", gaps @ np.linalg.inv(cov), gaps) / 2
        inside = np.all((targets >= 0) & (targets < np.array(self.shape)[:, None, None]), axis=0)
        volumes = (
            self.cells.prod(axis=1)[columns] / np.sqrt(np.linalg.det(2 * np.pi * cov))[:, None]
        )
        chances = np.exp(logs) * volumes * (inside & valid[:, None])
        total = chances.sum(axis=1, keepdims=True)
        # Mass may leave by the sides, but a step that the nodes do not resolve must not create any.
        whole = inside.all(axis=1, keepdims=True) & (total > 0)
        chances /= np.where(whole, total, np.maximum(total, 1))
        self._leaks = np.maximum(self._leaks, np.where(whole, abs(total - 1), total - 1).ravel())
        distances = self.steps.distances(k * self.dt, self.dt, self.nodes)
        if np.isfinite(distances).any():
            with np.errstate(invalid="ignore"):
                exponents = np.nan_to_num(2 * distances[:, None] * distances[columns] / self.dt)
            chances *= -np.expm1(-exponents.clip(0))
        starts = np.arange(len(mean) + 1, dtype=np.int32) * offsets.shape[1]
        entries = chances.ravel(), columns.ravel().astype(np.int32), starts  # Less to read a step.
        self._matrix = csr_array(entries, (len(mean),) * 2)
        return self._matrix
