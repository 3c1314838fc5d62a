"""Adjoint simulation of the paper's shape SDE: closed forms against dense differentiation."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.plan.read import read_job
from pipeline.plan.resolve import resolve
from sdes import SDE
from sdes.adjoint import cloud
from sdes.model.problem import Problem


def emoji(points: int, steps: int) -> Problem:
    keys = {"shapes.points": points, "steps": steps, "horizon": steps / 100}
    return resolve(read_job("emoji", keys), check=False).problem


def densely(problem: Problem) -> Problem:
    """The same SDE with σ as one matrix, and α and c from automatic differentiation."""
    sde, kernel = problem.sde, problem.sde.kernel
    nodes = np.stack(np.meshgrid(*kernel.axes), axis=-1).reshape(1, -1, 2)
    height = kernel.amplitude * np.diff(kernel.axes[0])[0] / (np.pi**0.5 * kernel.width)

    def diffusion(t: jax.Array, x: jax.Array) -> jax.Array:
        squares = jnp.sum((sde.points(x)[:, None] - nodes) ** 2, axis=-1)
        return jnp.kron(height * jnp.exp(-squares / (2 * kernel.width**2)), jnp.eye(2))

    dense = SDE(sde.dim, sde.drift, diffusion)
    return Problem(dense, problem.horizon, problem.steps, problem.start, problem.end)


def seconds_a_step(problem: Problem, paths: int) -> float:
    """The least of three timings for one step of one path, compilation apart."""
    key, timings = jax.random.key(0), []
    simulate = jax.jit(partial(cloud.simulate, problem, paths, 1)).lower(key).compile()
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(simulate(key))
        timings.append(time.perf_counter() - began)
    return min(timings) / (paths * problem.steps)


def main() -> None:
    closed = {points: seconds_a_step(emoji(points, 10), 32) for points in (30, 100, 300, 1000)}
    print("| Landmarks | Time a path, against 30 | Landmarks, against 30 |\n|---|---|---|")
    for points, seconds in closed.items():
        print(f"| {points} | {seconds / closed[30]:.1f} | {points / 30:.1f} |")
    dense = seconds_a_step(densely(emoji(30, 2)), 1)
    print(
        f"\nAt 30 landmarks, dense differentiation takes {dense / closed[30]:,.0f} times as long."
    )


if __name__ == "__main__":
    main()
