"""Adjoint paths a second, against Diffrax's Heun steps and against only drawing the normals.

Diffrax integrates the path and its log weight, with no resampling, checks or diagnostics. It is
given its quickest Brownian motion, the better of a mapped and a stacked batch, and the best of our
compiler options.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.speed.timing import JITS, Row, compiled, fastest
from pipeline.plan.read import read_job
from pipeline.plan.resolve import resolve
from sdes.adjoint import process
from sdes.model.problem import Problem
from sdes.numerics.normals import normal


def solve(problem: Problem, n: int, key: Array) -> Array:
    """n paths as one system. The last row of the state holds their log weights."""
    sde, dim = problem.sde, problem.sde.dim
    scale = jnp.append(sde.noise(*problem.origin).variances() ** 0.5, 0)

    def drift(tau: Array, state: Array, _: None) -> Array:
        coefficients = partial(process.coefficients, sde, problem.horizon - tau)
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
    return jax.lax.map(lambda key: normal(key, (n, problem.sde.dim)), keys)


def rows() -> Iterator[Row]:
    key = jax.random.key(0)
    for name, source in {"OU, d = 200": ("ou", ["sde.dim=200"]), "cell": ("cell", [])}.items():
        method = resolve(read_job(*source)).method
        problem, n = method.problem, method.data.shard_paths
        began = time.perf_counter()
        ours = partial(method.kernel().lower(1, key, None).compile(), key, None)
        compiling = time.perf_counter() - began
        rivals = [
            compiled(partial(f, problem, n), key, jit=j) for f in (solve, mapped) for j in JITS
        ]
        draws = [compiled(partial(normals, problem, n), key, jit=jit) for jit in JITS]
        own, *others = fastest(ours, *(call for call, _ in rivals + draws))
        theirs, drawing = min(others[: len(rivals)]), min(others[len(rivals) :])
        work, rate = f"Adjoint paths, {name}", f"{n / own:,.0f}/s"
        yield Row(
            work,
            "Diffrax",
            f"{theirs / own:.2f} times as fast",
            rate,
            f"{n / theirs:,.0f}/s",
            f"{compiling:.1f} s and {rivals[others.index(theirs)][1]:.1f} s",
        )
        if method.job.sde.name == "ou":
            measured = f"{own / drawing:.2f} times as long"
            yield Row(work, "Only drawing the normals", measured, rate, f"{n / drawing:,.0f}/s")
    yield matrix_noise(key)


def matrix_noise(key: Array) -> Row:
    """A step with full, state-dependent noise and an automatic adjoint, against the cell's."""
    own = {"sde": {"factory": f"{Path(__file__).with_name('matrix_noise.py')}:build"}}
    cell = read_job("cell")
    job = read_job(
        cell.model_dump(include={"horizon", "steps", "start", "end"}, exclude_none=True) | own
    )
    methods = [resolve(each).method for each in (job, cell)]
    ours, theirs = fastest(*(partial(method.kernel(), 1, key, None) for method in methods))
    rates = (f"{methods[0].data.shard_paths / seconds:,.0f}/s" for seconds in (ours, theirs))
    return Row(
        "Adjoint paths, 2-D matrix noise", "cell", f"{ours / theirs:.1f} times as long", *rates
    )
