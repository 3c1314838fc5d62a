"""Real series beside their exact answers.

    python -m benchmarks.series.exact FEDFUNDS.csv parus.csv

The first file is FRED's monthly federal funds rate; the second is pomp's great tits.
"""

import sys
import time

import numpy as np
from scipy import linalg, optimize, stats

import pipeline
from benchmarks.series import models
from pipeline.inputs.series import read_series


def cir_log_likelihood(parameters, x, gap):
    kappa, alpha, sigma = parameters
    c = 4 * kappa / (sigma**2 * -np.expm1(-kappa * gap))
    freedom, centre = 4 * kappa * alpha / sigma**2, c * x[:-1] * np.exp(-kappa * gap)
    return np.sum(stats.ncx2.logpdf(x[1:], freedom, centre, scale=1 / c))


def cir_fit(x, gap):
    def loss(parameters):
        return -cir_log_likelihood(np.abs(parameters), x, gap)

    top = optimize.minimize(loss, [0.3, 0.07, 0.08], method="Nelder-Mead", tol=1e-9)
    steps = np.diag(top.x / 200)
    bends = [
        [sum(i * j * loss(top.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    hessian = np.array(bends) / (4 * np.outer(top.x, top.x) / 200**2)
    return top.x, np.sqrt(np.diagonal(np.linalg.inv(hessian))), -top.fun


def logistic_log_likelihood(counts, r, K, sigma, start, spacing=0.01):
    """A filter on a grid of log N, which moves by the exponential of the generator."""
    grid = np.log(start) + spacing * np.arange(-250, 200)
    spread, push = sigma**2 / 2 / spacing**2, (r * (1 - np.exp(grid) / K) - sigma**2 / 2) / spacing
    rates = np.diag((spread + push / 2)[:-1], 1) + np.diag((spread - push / 2)[1:], -1)
    year, law, total = linalg.expm(rates - np.diag(rates.sum(axis=1))), np.eye(450)[250], 0.0
    for count in counts:
        law = law * stats.poisson.pmf(count, np.exp(grid))
        total, law = total + np.log(law.sum()), law / law.sum() @ year
    return total


def funds(file, every):
    keys = {"scale": 0.01, "since": 1963, "until": 1998, "every": every}
    began = time.process_time()
    fit = {"sde.kappa": {"low": 0}, "sde.alpha": {}, "sde.sigma": {"low": 0}}
    found = pipeline.learn(models.cir, series={"file": file, **keys}, fit=fit)
    seconds = time.process_time() - began
    values, errors, top = cir_fit(read_series(file, **keys).values[:, 0], every / 12)
    print(f"\nCIR, every {every} months, {seconds:.0f} CPU seconds\n{found}", *found.warnings)
    print("estimates off, in SEs:", (np.array([*found.estimates.values()]) - values) / errors)
    print("SEs over the exact ones:", np.array([*found.errors.values()]) / errors)
    print(f"log-likelihood off by {found.metrics['log_likelihood'] - top:.3f} from {top:.3f}")


def tits(file):
    model = {"factory": models.logistic, **models.POINT_A}
    job = {"series": {"file": file, "noise": "poisson"}, "start": models.TITS_START}
    exact = logistic_log_likelihood(
        read_series(file).values[:, 0], **models.POINT_A, start=job["start"]
    )
    print(f"\nGreat tits at A: exactly {exact:.3f}\n{pipeline.learn(model, **job)}")
    fit = {key: {"low": 0} for key in ("sde.r", "sde.K", "sde.sigma", "start")}
    found = pipeline.learn(model, **job, fit=fit)
    print(found, *found.warnings, sep="\n")


if __name__ == "__main__":
    funds(sys.argv[1], 1)
    funds(sys.argv[1], 12)
    tits(sys.argv[2])
