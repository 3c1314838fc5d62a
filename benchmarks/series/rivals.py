"""The variance of a log-likelihood times its CPU time, beside two bootstrap particle filters.

    pip install numba tqdm && pip install --no-deps particles pypomp
    python -m benchmarks.series.rivals parus.csv [key=value ...]

The model is the logistic one at point A. The great tits are seen as Poisson counts, and then as if
they were precise, with an SD of 0.5. The rivals take steps of 1/100 on log N with 1,000 particles,
or 10,000 for precise values, and pypomp is given its vectorised form in float32. We take the job's
defaults, and pay for the backward filter and both grids in every estimate. Compiling is left out.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import particles
import pypomp
from jax.scipy import stats as jax_stats
from scipy import stats

import pipeline
from benchmarks.series import models
from pipeline.inputs.series import read_series
from pipeline.plan.read import assign, parse_overrides

(R, K, SIGMA), START, STEPS, SD = models.POINT_A.values(), models.TITS_START, 100, 0.5


def moved(x, z, exp):
    return x + (R * (1 - exp(x) / K) - SIGMA**2 / 2) / STEPS + SIGMA / STEPS**0.5 * z


def seen(laws, precise, y, n):
    return laws.norm.logpdf(y, n, SD) if precise else laws.poisson.logpmf(y, n)


def with_particles(counts, precise, size):
    class Bootstrap(particles.FeynmanKac):
        def M0(self, n):
            return np.full(n, np.log(START))

        def M(self, t, x):
            for z in rng.standard_normal((STEPS, len(x))):
                x = moved(x, z, np.exp)
            return x

        def logG(self, t, before, x):
            return seen(stats, precise, counts[t], np.exp(x))

    def estimate(seed):
        smc = particles.SMC(fk=Bootstrap(len(counts)), N=size, ESSrmin=1, collect="off")
        smc.run()
        return smc.logLt

    rng = np.random.default_rng(0)
    return estimate


def with_pypomp(counts, precise, size):
    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": moved(X_["x"], jax.random.normal(key, X_["x"].shape), jnp.exp)}

    model = pypomp.Pomp(
        ys=pd.DataFrame({"y": counts[1:]}, index=np.arange(1.0, len(counts))),
        theta=pypomp.PompParameters({"start": START}),
        statenames=["x"],
        t0=0.0,
        rinit=lambda theta_, key, covars, t0: {"x": jnp.log(theta_["start"])},
        rproc=rproc,
        dmeas=lambda Y_, X_, theta_, covars, t: seen(jax_stats, precise, Y_["y"], jnp.exp(X_["x"])),
        nstep=STEPS,
    )

    def estimate(seed):
        model.pfilter(J=size, key=jax.random.key(seed))
        return np.ravel(model.theta.logLik)[0] + seen(stats, precise, counts[0], START)

    return estimate


def with_ours(counts, precise, overrides):
    noise = {"gaussian": {"sd": SD}} if precise else "poisson"
    keys = {"series": {"data": (np.arange(len(counts)), counts), "noise": noise}, "start": START}
    for key, value in ({"likelihood.groups": 8} | overrides).items():
        assign(keys, key, value)
    found = pipeline.learn({"factory": models.logistic, **models.POINT_A}, **keys)
    print({key: found.metrics[key] for key in ("steps", "particles", "network")})
    return lambda seed: found.log_likelihood(key=seed)


def cost(name, estimate, runs):
    estimate(0)
    began = time.process_time()
    values = [float(estimate(seed + 1)) for seed in range(runs)]
    seconds, variance = (time.process_time() - began) / runs, np.var(values, ddof=1)
    print(f"{name:<10} mean {np.mean(values):.3f}, SD {variance**0.5:.3f}, {1e3 * seconds:.0f} ms")
    return variance * seconds


if __name__ == "__main__":
    counts = read_series(sys.argv[1]).values[:, 0]
    for precise, size, runs in ((False, 1000, 100), (True, 10_000, 16)):
        print("\nPrecise values" if precise else "\nPoisson counts")
        ours = cost("ours", with_ours(counts, precise, parse_overrides(sys.argv[2:])), 100)
        for name, rival in (("particles", with_particles), ("pypomp", with_pypomp)):
            ratio = cost(name, rival(counts, precise, size), runs) / ours
            print(f"{'':<10} variance × time is {ratio:.1f} times ours", flush=True)
