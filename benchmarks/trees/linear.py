"""python -m benchmarks.trees.linear: what an exact OU likelihood costs on 100 and 10,000 tips."""

import timeit

import numpy as np

from benchmarks.trees import simulate
from benchmarks.trees.exact import learn

if __name__ == "__main__":
    for tips in (100, 10_000):
        tree = simulate.pure_birth(tips, rng := np.random.default_rng(1))
        found = learn({"name": "ou"}, tree, rng.normal(size=tips), start=0)

        def further(found=found) -> float:
            return float(found.log_likelihood({"sde.rate": 2.0, "sde.sigma": 1.5}))

        further()
        print(f"{tips} tips: {np.median(timeit.repeat(further, number=1, repeat=9)):.2g} s each")
