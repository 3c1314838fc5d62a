"""Effective bridges a CPU second between two outlines: the twist against guided pCN chains.

    python benchmarks/guided_shapes.py FILE [START END] [ITERATIONS]

The chains are the usual ones for landmarks: the guide has the covariance of the end shape, steps
are Euler's on the times T u(2 − u), and pCN moves the normals. To their advantage, they begin on
true bridges and need no burn-in, and they are judged by the median coordinate, not the slowest.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pipeline.plan.read import read_job
from pipeline.plan.resolve import resolve
from sdes.model.flow import Flow
from sdes.model.problem import Problem
from sdes.numerics.compiling import quick_jit
from sdes.numerics.triangular import cholesky, solve
from sdes.rivals import pcn
from sdes.smc.bridges import sample, walk
from sdes.smc.draws import Draw
from sdes.twist.protocol import Twist

NOISE, PATHS, CHAINS = 0.02, 64, 2
RHOS = (0.5, 0.8, 0.95)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    compiled = quick_jit(function).lower(*arguments).compile()
    began = time.process_time()
    return jax.device_get(compiled(*arguments)), time.process_time() - began


class Guided(Twist):
    """Drift C(x) r with r = (τ C(y) + ε²)⁻¹ (y − x), whose matrices are shared by all paths."""

    def __init__(self, problem: Problem, times: np.ndarray) -> None:
        self.problem, self.interval, self.sde = problem, problem.interval(times), problem.sde
        self.times, self.together = self.interval.times, 1
        self.end = problem.point.reshape(self.sde.base.shape)
        last = np.asarray(Flow(self.sde.kernel, jnp.asarray(self.end)).matrix(), float)
        spreads = (problem.horizon - times)[:, None, None] * last + NOISE**2 * np.eye(len(last))
        self.precisions = jnp.asarray(np.linalg.inv(spreads))

    def step(self, k: Array, x: Array) -> tuple[Array, Array]:
        """The factor of the step's covariance, and the guide's pull in its units."""
        points, dt = self.sde.points(x), self.times[k + 1] - self.times[k]
        root = cholesky(Flow(self.sde.kernel, points).matrix() * dt)
        return root, ((self.precisions[k] @ (self.end - points)).T @ root).T

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        root, pull = self.step(k, x)
        whole = pull + z.reshape(pull.shape)
        return x + (root @ whole).ravel(), (z @ z - jnp.sum(whole**2)) / 2

    def draw(self, normals: Array) -> Draw:
        return walk(self, jax.random.key(0), self.problem.ends(normals.shape[1])[0], normals)

    def normals(self, path: Array) -> Array:
        def one(k: Array) -> Array:
            root, pull = self.step(k, path[k])
            return (solve(root, (path[k + 1] - path[k]).reshape(pull.shape)) - pull).ravel()

        return jax.lax.map(one, jnp.arange(len(path) - 2))


def main(file: str, start: str = "0", end: str = "1", iterations: str = "300") -> None:
    job = {
        "sde": {"name": "kunita"},
        "start": {"file": file, "specimen": int(start)},
        "end": {"file": file, "specimen": int(end)},
        "shapes": {"align": True, "noise": NOISE},
    }
    plan, key = resolve(read_job(job, ())), jax.random.key(0)
    problem, scorer = plan.problem, plan.method.rounds.learner
    times = problem.grid * (2 - problem.grid)
    twist = scorer.baselines(scorer.search(key)[0])["start"]
    bridges = *problem.ends(PATHS)[:2], jnp.asarray(times)
    draw, seconds = timed(partial(sample, scorer), scorer.init(twist, key), twist, key, *bridges)
    rate = PATHS * draw.ess / seconds
    print(f"The twist: ess {draw.ess:.2f}, {rate:.3g} effective bridges a CPU second.\n")

    guided, rhos = Guided(problem, times), np.repeat(RHOS, CHAINS)

    def chains(paths: Array) -> pcn.Trace:
        normals = jax.lax.map(guided.normals, paths).swapaxes(0, 1)
        return pcn.run(guided.draw, key, normals, jnp.asarray(rhos), int(iterations))[1]

    trace, seconds = timed(chains, draw.resample(key, len(rhos)).paths)
    print(
        "| ρ | Accepted | Autocorrelation time | Effective a CPU second | The twist, against it |"
    )
    print("|---|---|---|---|---|")
    for rho in RHOS:
        accepted, watched = (np.asarray(a)[:, rhos == rho] for a in trace)
        share = np.median([pcn.effective_share(a[..., None]) for a in np.moveaxis(watched, 2, 0)])
        own = share * trace.accepted.size / seconds
        print(f"| {rho} | {accepted.mean():.2f} | {1 / share:.0f} | {own:.3g} | {rate / own:.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
