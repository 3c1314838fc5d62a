"""The bytes and operations that one path costs, for sizing a cluster.

    python benchmarks/path_cost.py ou sde.dim=200

Bytes are those of one shard on disk. Operations are XLA's count for the compiled code. It counts
a loop's body once, so a path's count is that figure times its integration steps.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from pipeline.record import prepare
from pipeline.record.store import Store
from sdes.adjoint import pilot
from sdes.adjoint.method import Batch


def operations(function, *arguments):
    return function.lower(*arguments).compile().cost_analysis()["flops"]


def measure(resolved, temp):
    job, identity = resolved.job, resolved.portable.identity
    problem, key, n = resolved.problem, jax.random.key(0), job.data.shard_paths
    kernel, method = resolved.method.kernel(), resolved.method.scorer
    plan = pilot.plan(problem, kernel, key, job.data.substeps, job.data.tilt)
    cloud, health = kernel(plan.substeps, key, plan.tilt)
    store = Store.for_job(str(temp), identity, problem, plan)
    store.grow(1)
    empty = size(temp)
    store.write(0, cloud, health)

    frame, params = method.prepare(lambda: [cloud], lambda: [cloud], plan.tilt), method.init(key)
    rows = job.train.batch
    points = np.zeros((rows, problem.sde.dim), job.dtype)
    batch = Batch(points[:, 0], points, points, points[:, 0])
    gradient = jax.jit(jax.value_and_grad(method.loss))
    step = operations(kernel, plan.substeps, key, plan.tilt) / n
    return {
        "bytes a path": (size(temp) - empty) / n,
        "operations a path, to generate": step * job.steps * plan.substeps,
        "operations a point, to train": operations(gradient, params, frame, batch, key) / rows,
        "bytes of parameters": sum(array.nbytes for array in jax.tree.leaves(params)),
        "paths a shard": n,
    }


def size(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def main(source, *overrides):
    with tempfile.TemporaryDirectory() as temp:
        resolved, _ = prepare.check(source, [*overrides, "method=weighted"], temp)
        with resolved.settings():
            for name, value in measure(resolved, Path(temp)).items():
                print(f"{name:<32}{value:>14,.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
