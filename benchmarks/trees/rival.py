"""Effective draws of ancestral shapes a second, against hyperiax: `rival JOB [KEY=VALUE]...`.

Both get the job's kernel, noise and root, and the same steps on each branch. hyperiax guides the
paths, and pCN moves their noise with the best memory of several. Compiling and tuning are left out.
Our time includes the reference path and the two coarser grids, which only the likelihood needs.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import hyperiax
import jax
import jax.numpy as jnp
import numpy as np
from hyperiax.prebuilt import bffg

from pipeline.plan.kinds.shape_trees import ShapeTrees
from pipeline.plan.read import read_job
from pipeline.record import prepare
from sdes.infer.likelihood import Likelihood
from sdes.numerics.arrays import Vector

GROUPS, BATCHES, BATCH = 16, 12, 400


def effective(means: Vector, variances: Vector) -> Vector:
    """For each node, from independent batches (batches, nodes, coordinates).

    Antithetic pairs flatter the mean, so the squares are judged too, and the worse counts.
    """
    squares = variances + (means - means.mean(axis=0)) ** 2
    variance = squares.mean(axis=0)
    errors = means.var(axis=0, ddof=1) / variance, squares.var(axis=0, ddof=1) / (2 * variance**2)
    return len(means) / np.mean(errors, axis=2).max(axis=0)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - began


def ours(plan: ShapeTrees) -> tuple[Vector, Vector, float]:
    program, x = Likelihood(plan.model, plan.nodes), plan.parameters.box.start
    keys, resolution = jax.random.split(jax.random.key(0), GROUPS), plan.budget.first
    program.replicates(resolution, x, keys[:1], 2)
    groups, seconds = timed(lambda: program.replicates(resolution, x, keys, 2))
    means, variances = (
        np.array(a)[:, plan.nodes.rows, -1].reshape(GROUPS, len(plan.tree.names), -1)
        for a in zip(*((group.means[0], group.variances) for group in groups), strict=True)
    )
    return means, variances, seconds


def theirs(plan: ShapeTrees, root: Vector) -> tuple[Vector, Vector, float]:
    tree, model, steps = plan.tree, plan.model_at({}), plan.budget.first.steps
    order = [0]
    for node in order:  # It wants the nodes breadth first.
        order += np.flatnonzero(tree.parents == node).tolist()
    place, (d, axes) = np.argsort(order), (root.size, model.start.shape[1])
    topology = hyperiax.from_parents([0, *place[tree.parents[order[1:]]]])
    leaves = plan.nodes.rows[np.array(order)[np.asarray(topology.is_leaf)]]
    state = hyperiax.Tree.empty(topology, bffg.continuous_schema(d, steps))
    state = bffg.init_continuous_tree(
        state.set(edge_len=jnp.asarray(tree.lengths[order])),
        jnp.asarray(plan.nodes.values[leaves].reshape(-1, d)),
        plan.numbers()["tree.noise.gaussian.sd"] ** 2,
        d=d,
        n_steps=steps,
        root_val=jnp.asarray(root),
    )

    def diffusion(t: jax.Array, x: jax.Array, _: Any) -> jax.Array:
        lower = jnp.linalg.cholesky(model.sde.noise(t, x.ravel()).matrix())
        return jnp.kron(lower, jnp.eye(axes))

    back = bffg.continuous_bf_sweep(steps, None, None, diffusion)
    guide = bffg.continuous_fg_sweep(steps, lambda t, x, _: 0 * x, diffusion, None, None, diffusion)
    refine = jax.jit(lambda state: bffg.continuous_refine_anchor()(back(state)))
    state = jax.jit(back)(refine(refine(refine(state))))

    @jax.jit
    def chain(held: Any, rho: float, key: jax.Array) -> Any:
        def move(held: Any, key: jax.Array) -> Any:
            first, second = jax.random.split(key)
            z = rho * held[0] + jnp.sqrt(1 - rho**2) * jax.random.normal(first, held[0].shape)
            drawn = guide(state.set(zs=z))
            offer = z, jnp.sum(drawn.log_corr), drawn.vals[:, -1]
            taken = jnp.log(jax.random.uniform(second)) < offer[1] - held[1]
            held = jax.tree.map(lambda a, b: jnp.where(taken, a, b), offer, held)
            return held, (held[2][place], taken)

        return jax.lax.scan(move, held, jax.random.split(key, BATCH // 4))

    keys = iter(jax.random.split(jax.random.key(0), 1000))
    held: Any = jax.random.normal(next(keys), state.zs.shape), jnp.array(-np.inf), state.vals[:, -1]

    def run(rho: float, count: int) -> tuple[Vector, Vector]:
        nonlocal held
        parts = []
        for _ in range(count):
            held, part = chain(held, rho, next(keys))
            parts.append(jax.device_get(part))
        return np.concatenate([a for a, _ in parts]), np.concatenate([b for _, b in parts])

    run(0.95, 2)
    jumps = {rho: (1 - rho) * run(rho, 2)[1].mean() for rho in (0.0, 0.5, 0.75, 0.9, 0.96, 0.99)}
    rho = max(jumps, key=lambda rho: jumps[rho])
    (draws, taken), seconds = timed(lambda: run(rho, 4 * BATCHES))
    print(f"pCN keeps {rho} of its noise, and takes {taken.mean():.0%} of {len(taken)} moves.")
    draws = draws.reshape(BATCHES, BATCH, *draws.shape[1:])
    return draws.mean(axis=1), draws.var(axis=1), seconds


if __name__ == "__main__":
    plan = prepare.plan(read_job(sys.argv[1], sys.argv[2:]))
    assert isinstance(plan, ShapeTrees)
    inner = np.unique(plan.tree.parents[1:])[1:]
    with plan.settings():
        found = {"here": (first := ours(plan)), "hyperiax": theirs(plan, first[0][0, 0])}
    rates = []
    for name, (means, variances, seconds) in found.items():
        rates.append(rate := effective(means[:, inner], variances[:, inner]) / seconds)
        print(f"{name}: {np.median(rate):.3g} at the median ancestor, {min(rate):.3g} at the worst")
    ratios = np.median(rates[0]) / np.median(rates[1]), min(rates[0]) / min(rates[1])
    gap = np.subtract(*(means.mean(axis=0)[inner] for means, _, _ in found.values()))
    print("Ratios: {:.1f} and {:.1f}.".format(*ratios), end=" ")
    print(f"The means differ by {np.sqrt(np.mean(gap**2 / first[1].mean(0)[inner])):.2f} SD.")
