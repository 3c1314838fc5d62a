"""python -m benchmarks.field [NAME ...] [--seeds 1,2,3]: a row for each run, by default.

Only seed 1 is evaluated, for the measures of its earlier stages and the time of a whole run.
"""

import argparse
import warnings

from benchmarks.field import DRAWN, IMAGES, job, solved
from pipeline.report import plots

# The log density of each job's Euler chain, where a sum over a grid gives it.
EXACT = {
    "mueller_brown": -6.569,
    "maier_stein": -1.355,
    "cell_rare": -57.186,
    "wells_16": -9.065,
    "wells_64": -36.259,
    "allen_cahn": None,
    "lorenz63": None,
    "lorenz96": None,
    "lotka_volterra": None,
    "cir": 1.604,
    "wright_fisher": -0.500,
    "heston": None,
    "three_holes": None,
    "schloegl": None,
    "kuramoto": None,
}

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("names", nargs="*", default=list(EXACT))
parser.add_argument("--seeds", default="1,2,3")
parser.add_argument("--pictures", action="store_true", help="Draw the bundled jobs for the docs.")
asked = parser.parse_args()
for name in asked.names:
    for seed in map(int, asked.seeds.split(",")):
        bridge, seconds = solved(name, {"seed": seed}, "run" if seed == 1 else "train")
        with warnings.catch_warnings(record=True) as said:
            draw = bridge.sample(seed, n=DRAWN)
        if asked.pictures and job(name) == name:
            plots.save(bridge.plot(draw), IMAGES / f"{name}.png")
        shown = "ess_", "log_density"
        before = {k: round(v, 3) for k, v in bridge.metrics.items() if k.startswith(shown)}
        print(
            f"| {name} | seed {seed} | ess {draw.ess:.3f} | "
            + "log density {:.3f} ± {:.3f}".format(*draw.log_density)
            + f" | exact {EXACT.get(name)} | {bridge.metrics.get('rounds')} rounds | "
            f"{before} | {seconds:.0f} CPU s | {bridge.warnings or [str(w.message) for w in said]}",
            flush=True,
        )
