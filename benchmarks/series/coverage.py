"""How often the 95% intervals hold the truth: Lorenz 63, of which x alone is seen, with an SD of 1.

    python -m benchmarks.series.coverage [key=value ...]

Each fit is a job with default settings, but for these keys. The series share their compiled code.
"""

import sys
import time

import numpy as np

from benchmarks.series import models
from pipeline.plan.read import read_job, script_job
from pipeline.record import prepare
from sdes.infer.fit import infer
from sdes.infer.likelihood import Likelihood
from sdes.infer.measure import Workers
from sdes.infer.tasks import Tasks

TRUTH, GUESS, START, GAP = np.array([10, 28, 8 / 3]), {"s": 8, "r": 25, "b": 2.2}, [1, 1, 25], 0.1


def drift(state):
    (s, r, b), (x, y, z) = TRUTH, state
    return np.array([s * (y - x), x * (r - z) - y, x * y - b * z])


def main(overrides, count=20, rows=40):
    rng, program, offs, held = np.random.default_rng(0), None, [], []
    starts = np.transpose([START] * count)
    states = models.simulate(drift, lambda x: 3.0, starts, GAP, rows, rng, 2000)
    for seed, seen in enumerate(states[:, 0].T + rng.normal(size=(count, rows))):
        data = GAP * np.arange(rows), seen
        series = {"data": data, "columns": ["x0"], "noise": {"gaussian": {"sd": 1}}}
        fit = {f"sde.{name}": {"low": 0} for name in GUESS}
        keys = {"series": series, "start": START, "fit": fit, "seed": seed}
        job, model = script_job({"factory": models.lorenz63, **GUESS}, keys)
        plan = prepare.plan(read_job(job, overrides), model)
        program = program or Likelihood(plan.model, plan.nodes)
        program.graph, box, began = plan.nodes, plan.parameters.box, time.process_time()
        with plan.settings():
            workers = Workers(Tasks(program, box, seed).run, plan.nodes, program.build)
            fit = infer(workers, plan.budget, box, plan.starts, plan.profiled, seed).fit
        ends = [[side.end for side in sides] for sides in fit.sides.values()]
        offs.append((fit.values - TRUTH) / np.sqrt(np.diagonal(fit.covariance)))
        held.append([low < true < high for (low, high), true in zip(ends, TRUTH, strict=False)])
        seconds = time.process_time() - began
        print(
            seed, fit.values.round(2), offs[-1].round(2), held[-1], f"{seconds:.0f} s", flush=True
        )
    print(f"Of {count}, 1.96 standard errors held s, r and b", np.sum(np.abs(offs) < 1.96, axis=0))
    print("The profiles' intervals held", np.sum(held, axis=0))
    print("Errors, in SEs: mean", np.mean(offs, axis=0), "and SD", np.std(offs, axis=0, ddof=1))


if __name__ == "__main__":
    main(sys.argv[1:])
