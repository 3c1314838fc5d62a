"""Adjoint paths a second, against Diffrax's Heun steps and against only drawing the normals.

Diffrax integrates the path and its log weight, with no resampling, checks or diagnostics. It is
given its quickest Brownian motion, and the better of a mapped and a stacked batch.
"""

from collections.abc import Iterator
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.speed.timing import Row, compiled, fastest
from pipeline.job.problem import build_problem
from pipeline.job.read import read_job
from sdes import adjoint, cloud
from sdes.problem import Problem


def solve(problem: Problem, n: int, key: Array) -> Array:
    """n paths as one system. The last row of the state holds their log weights."""
    sde, dim = problem.sde, problem.sde.dim
    scale = jnp.append(sde.noise(*problem.origin).variances() ** 0.5, 0)

    def drift(tau: Array, state: Array, _: None) -> Array:
        coefficients = partial(adjoint.coefficients, sde, problem.horizon - tau)
        alpha, c = jax.vmap(coefficients, 1, (1, 0))(state[:dim])
        return jnp.vstack([alpha, c[None]])

    class Noise(diffrax.ControlTerm):
        def vf_prod(self, t: Array, y: Array, args: None, control: Array) -> Array:
            return scale[:, None] * jnp.pad(control, ((0, 1), (0, 0)))

        def prod(self, vf: Array, control: Array) -> Array:
            return vf[:, None] * jnp.pad(control, ((0, 1), (0, 0)))

    noise = Noise(lambda *_: scale, diffrax.UnsafeBrownianPath((dim, n), key))
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
        diffrax.Heun(),
        0,
        problem.horizon,
        problem.dt,
        jnp.tile(jnp.append(problem.point, 0)[:, None], (1, n)),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=problem.steps,
        throw=False,
    ).ys


def mapped(problem: Problem, n: int, key: Array) -> Array:
    return jax.vmap(partial(solve, problem, 1))(jax.random.split(key, n))


def normals(problem: Problem, n: int, key: Array) -> Array:
    keys = jax.random.split(key, problem.steps)
    return jax.lax.map(lambda key: jax.random.normal(key, (n, problem.sde.dim)), keys)


def ours(problem: Problem, n: int, key: Array) -> tuple[cloud.Cloud, cloud.Health]:
    return cloud.simulate(problem, n, 1, key)


def rows() -> Iterator[Row]:
    for name, job, keys, n in (
        ("OU, d = 200", "ou", ["sde.dim=200"], 1024),
        ("cell", "cell", [], 8192),
    ):
        problem, kernels = build_problem(read_job(job, keys)), (ours, solve, mapped, normals)
        ready = [compiled(partial(kernel, problem, n), jax.random.key(0)) for kernel in kernels]
        own, *theirs, drawing = fastest(*(call for call, _ in ready))
        compiling = ready[0][1], ready[1 + theirs.index(min(theirs))][1]
        work, rate = f"Adjoint paths, {name}", f"{n / own:,.0f}/s"
        yield Row(
            work,
            "Diffrax",
            f"{min(theirs) / own:.2f} times as fast",
            rate,
            f"{n / min(theirs):,.0f}/s",
            "{:.1f} s and {:.1f} s".format(*compiling),
        )
        if job == "ou":
            measured = f"{own / drawing:.2f} times as long"
            yield Row(work, "Only drawing the normals", measured, rate, f"{n / drawing:,.0f}/s")
