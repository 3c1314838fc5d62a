"""For a job with shapes on a tree: `shapes spread|recovery JOB COUNT [KEY=VALUE]...`.

`spread` is the SD over seeds of the log-likelihood that a run reports, at the job's values.
`recovery` simulates tips on the job's tree, from its root and kernel, and fits the kernel to them.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.trees import simulate
from pipeline.plan.kinds.shape_trees import ShapeTrees
from pipeline.plan.read import read_job
from pipeline.record import prepare
from sdes.infer.fit import fit
from sdes.infer.likelihood import Likelihood
from sdes.infer.measure import Workers, measure
from sdes.infer.tasks import Tasks


def spread(plan: ShapeTrees, count: int) -> None:
    program, box, values = Likelihood(plan.model, plan.nodes), plan.parameters.box, []
    for seed in range(count):
        workers = Workers(Tasks(program, box, seed).run, plan.nodes, plan.model)
        resolution, groups, found = measure(workers, plan.budget, plan.budget.first, box.start)
        values.append(found.value)
        print(
            f"{found.value:.3f} ± {found.error:.3f}, from {len(groups)} groups of "
            f"{resolution.particles} with an SD of {found.spread:.2f}, on {resolution.steps} steps",
            flush=True,
        )
    print(f"SD over seeds: {np.std(values, ddof=1):.3f}")


def recovery(plan: ShapeTrees, count: int) -> None:
    """Each search starts 30% from the truth. All share one compiled program."""
    truth, tips = plan.parameters.box.start, plan.nodes.rows[plan.tree.tips]
    program, scores = Likelihood(plan.model, plan.nodes), []
    box = replace(plan.parameters.box, start=truth * 1.3 ** (-1) ** np.arange(len(truth)))
    numbers = plan.numbers()
    known = [numbers[key] for key in ("sde.width", "sde.amplitude", "tree.noise.gaussian.sd")]
    for seed in range(count):
        values = plan.nodes.values.copy()
        values[tips] = simulate.outlines(plan.tree, plan.start, *known, np.random.default_rng(seed))
        program.graph = replace(plan.nodes, values=values)
        workers = Workers(Tasks(program, box, seed).run, program.graph, program.build)
        budget = replace(plan.budget, replicates=4)
        best = fit(workers, budget, box, plan.starts, plan.profiled, seed)[0]
        errors = np.sqrt(np.diagonal(best.covariance))
        scores.append((best.values - truth) / errors)
        rows = zip(plan.parameters.names, best.values, errors, truth, strict=True)
        print("; ".join(f"{k} {x:.4g} ± {e:.2g} ({true:g})" for k, x, e, true in rows), flush=True)
    print(f"Misses in standard errors: mean {np.mean(scores, 0)}, SD {np.std(scores, 0, ddof=1)}")
    print(f"Within 1.96: {np.sum(np.abs(scores) < 1.96)} of {np.size(scores)}")


if __name__ == "__main__":
    which, job, count, *overrides = sys.argv[1:]
    plan = prepare.plan(read_job(job, overrides))
    assert isinstance(plan, ShapeTrees)
    with plan.settings():
        {"spread": spread, "recovery": recovery}[which](plan, int(count))
